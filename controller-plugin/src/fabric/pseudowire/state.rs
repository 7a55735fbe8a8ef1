//! This module defines the states of a virtual link on the switches. A virtual link changes its
//! route by make before break: the new LSP is installed before the old one is removed.
//!
//! ```text
//!              set_target               its tunnels and                  every switch has confirmed,
//!                                       downstream hops                  and probes have come back
//! Uninstalled ------------> Preparing ------------------> Switching --------------------->
//! Confirmed
//!                               ^        are confirmed      |   ^                            |  |
//!                               |                           |   +----------------------------+  |
//!                               |                           |     a switch refuses an entry     |
//!                               +---------------------------+-----------------------------------+
//!                                                set_target, with another route
//! ```
//!
//! - The step to `Switching` makes the next LSP the active one. The LSP that it replaces becomes a
//!   [`RetiringLsp`], which may carry traffic until the switches upstream of it have confirmed, and
//!   is removed a second later. A switch that refuses an entry thus leaves the old path working.
//! - A target that equals the active LSP cancels `Preparing`, and goes straight to `Switching`.
//! - `remove_ingress` goes back to `Preparing` with no active LSP, and `close` to `Uninstalled`.
//!
//! `target.rs` has the steps that a caller starts, and `advance.rs` those that follow from the
//! switches' answers. These states say what is installed, and `control/rollout/state.rs` has a
//! second state machine that says whether the target follows the plan. Whether traffic is
//! protected, on a bypass or down is the engine's `Condition`, which `active_paths.rs` works out
//! from the links' states.

use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::internal::Bandwidth;

use crate::fabric::lsp::Lsp;
use crate::fabric::model::{Endpoints, PseudowireId, ServiceId, SwitchKey};
use crate::fabric::switch::Version;

#[derive(Clone, Debug)]
pub(super) enum State {
    /// No switch has been told of the pseudowire.
    Uninstalled,
    /// The tunnels and downstream hops of `next` are being installed. Traffic stays on `active`.
    Preparing { active: Option<Arc<Lsp>>, next: Arc<Lsp> },
    /// The switches have been told to send traffic into `active`, but one has yet to confirm its
    /// part, or a probe has yet to come back.
    Switching { active: Arc<Lsp> },
    /// Every switch holds its part of `active`.
    Confirmed { active: Arc<Lsp> },
}

impl State {
    /// Returns the LSP that the switches were last told to send traffic into.
    pub(super) fn active(&self) -> Option<&Arc<Lsp>> {
        match self {
            Self::Uninstalled => None,
            Self::Preparing { active, .. } => active.as_ref(),
            Self::Switching { active } | Self::Confirmed { active } => Some(active),
        }
    }

    pub(super) fn next(&self) -> Option<&Arc<Lsp>> {
        if let Self::Preparing { next, .. } = self { Some(next) } else { None }
    }

    /// Returns the LSP that the pseudowire will have once any change is complete.
    pub(super) fn target(&self) -> Option<&Arc<Lsp>> {
        self.next().or(self.active())
    }
}

/// An LSP that has been replaced, and is still on the switches.
#[derive(Debug)]
pub(super) struct RetiringLsp {
    pub lsp: Arc<Lsp>,
    /// Whether its primary was replaced, and not only some of its bypasses.
    pub primary_replaced: bool,
    /// The switches that may still send traffic into it, until they confirm `replaced_at`.
    pub upstream_pending: Vec<SwitchKey>,
    /// The version that replaced it, or `None` while that change is being made.
    pub replaced_at: Option<Version>,
    /// The time at which to remove the LSP. It is set once no switch sends traffic into the LSP.
    pub remove_at: Option<Duration>,
}

impl RetiringLsp {
    pub(super) fn new(lsp: Arc<Lsp>, primary_replaced: bool, successor: &Lsp) -> Self {
        let upstream_pending = if primary_replaced {
            lsp.path.ends().to_vec()
        } else {
            let hops = (0..lsp.path.links.len()).filter(|&it| !lsp.has_same_tunnels(successor, it));
            hops.flat_map(|hop| lsp.path.hop_ends(hop)).collect()
        };
        Self { lsp, primary_replaced, upstream_pending, replaced_at: None, remove_at: None }
    }

    pub(super) fn may_carry_traffic(&self) -> bool {
        !self.upstream_pending.is_empty()
    }
}

#[derive(Debug)]
pub(crate) struct Pseudowire {
    pub(super) id: PseudowireId,
    pub(in crate::fabric) service_id: ServiceId,
    /// Whether this is the second copy of a hitless line, whose service id belongs to the first.
    pub is_second_copy: bool,
    pub endpoints: Endpoints,
    pub(super) state: State,
    /// The replaced LSPs, oldest first.
    pub(super) retiring: Vec<RetiringLsp>,
    /// An earlier, higher rate that an ingress may still allow, until it confirms the active LSP's
    /// rate. In a LAN it also stands for a site's earlier, higher send limit.
    pub(super) old_rate: Option<Bandwidth>,
    /// The switches that have yet to confirm a change to its entries, with the change's version.
    pub(super) unconfirmed: Vec<(SwitchKey, Version)>,
    /// Why the target is in MPLS, if that is known.
    pub(super) mpls_reason: Option<Arc<str>>,
    /// Whether its primary has failed its probes, so that a new one must pass a probe too.
    pub(super) needs_verification: bool,
    /// Whether the active LSP is numbered, and an end may still have an ingress that is not.
    pub(super) is_numbering_unconfirmed: bool,
}

impl Pseudowire {
    pub(crate) fn new(
        id: PseudowireId,
        service_id: ServiceId,
        endpoints: Endpoints,
        is_second_copy: bool,
    ) -> Self {
        Self {
            id,
            service_id,
            is_second_copy,
            endpoints,
            state: State::Uninstalled,
            retiring: Vec::new(),
            old_rate: None,
            unconfirmed: Vec::new(),
            mpls_reason: None,
            needs_verification: false,
            is_numbering_unconfirmed: false,
        }
    }

    pub(crate) fn is_uninstalled(&self) -> bool {
        matches!(self.state, State::Uninstalled)
    }

    /// Whether the switches have been told to send traffic into the pseudowire.
    pub(crate) fn is_active(&self) -> bool {
        self.state.active().is_some()
    }

    /// Whether the pseudowire is active, and has an attachment at both ends.
    pub(crate) fn carries_traffic(&self) -> bool {
        self.is_active() && self.endpoints.attachments.iter().all(Option::is_some)
    }

    pub(crate) fn active_lsp(&self) -> Option<Arc<Lsp>> {
        self.state.active().cloned()
    }

    /// Returns the active LSP, the next one, and then the retiring ones from newest to oldest.
    pub(crate) fn lsps(&self) -> impl Iterator<Item = &Arc<Lsp>> {
        let retiring = self.retiring.iter().rev().map(|old| &old.lsp);
        self.state.active().into_iter().chain(self.state.next()).chain(retiring)
    }
}
