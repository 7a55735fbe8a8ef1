//! Tags of every kind between attachments of every kind.
