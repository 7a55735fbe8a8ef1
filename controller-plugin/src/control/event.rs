//! What watchers are told.

use std::sync::Arc;

use sidestep_embedding::LinkState;

use super::View;
use crate::fabric::Name;

#[derive(Clone, Debug)]
pub(crate) enum Event {
    Link { link: Name, state: LinkState, reporter: Option<Name>, cause: String },
    Network(Arc<View>),
    Released(String),
    Agent { switch: Name, connected: bool },
}
