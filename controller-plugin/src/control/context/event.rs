//! What watchers are told, and the history records.

use std::sync::Arc;

use sidestep_embedding::internal::{LinkState, Request, Substrate};

use crate::control::view::View;
use crate::fabric::Name;
use crate::intent::{Author, Timing};
use crate::plan::Move;

#[derive(Clone, Debug)]
pub(crate) struct Event {
    /// This is `None` for a change that alters no link's state and no network's view.
    pub kind: Option<EventKind>,
    /// The change that caused the event, if somebody asked for one.
    pub audit: Option<Audit>,
}

#[derive(Clone, Debug)]
pub(crate) enum EventKind {
    Link(LinkEvent),
    Network(Arc<View>),
    Released(Arc<Request>),
    Agent { switch: Name, connected: bool },
}

#[derive(Clone, Debug)]
pub(crate) struct LinkEvent {
    pub link: Name,
    pub state: LinkState,
    pub maintenance: bool,
    pub degraded: bool,
    pub reporter: Option<Name>,
    pub cause: String,
    /// When the change happened, if an agent has said.
    pub timing: Option<Timing>,
}

#[derive(Clone, Debug)]
pub(crate) struct Audit {
    pub author: Arc<Author>,
    pub action: Action,
}

/// A change, with all that is needed to work out later what differed.
#[derive(Clone, Debug)]
pub(crate) enum Action {
    /// A network was created or updated.
    Embed {
        before: Option<Arc<Request>>,
        after: Arc<Request>,
    },
    Release(Arc<Request>),
    Report {
        link: Name,
        down: bool,
    },
    Drain {
        drained: bool,
    },
    Reoptimise(Vec<Move>),
    SetTopology {
        before: Arc<Substrate>,
        after: Arc<Substrate>,
    },
    /// The switches of these names were taken over.
    Adopt(Vec<String>),
}

impl From<EventKind> for Event {
    fn from(kind: EventKind) -> Self {
        Self { kind: Some(kind), audit: None }
    }
}

impl Event {
    /// Returns the request of the network that the event is about.
    pub(crate) fn request(&self) -> Option<&Arc<Request>> {
        match (&self.kind, self.action()) {
            (Some(EventKind::Network(view)), _) => Some(&view.network.request),
            (Some(EventKind::Released(request)), _) => Some(request),
            (_, Some(Action::Embed { after, .. })) => Some(after),
            _ => None,
        }
    }

    /// Returns the name of the link that the event is about.
    pub(crate) fn link_name(&self) -> Option<&Name> {
        match self.action() {
            Some(Action::Report { link, .. }) => Some(link),
            _ => self.link().map(|event| &event.link),
        }
    }

    fn action(&self) -> Option<&Action> {
        self.audit.as_ref().map(|audit| &audit.action)
    }

    pub(crate) fn link(&self) -> Option<&LinkEvent> {
        if let Some(EventKind::Link(event)) = &self.kind { Some(event) } else { None }
    }
}
