//! Links that only seem alive, and BFD through restarts and changes of its settings.
