//! The controller's decisions, as plain functions of commands and time.
//!
//! Commands change the engine at once. [`Control::settle`] then carries their effects to the
//! fabric, and returns all that there is to publish and to send.

mod admission;
mod agents;
mod event;
mod links;
mod rollout;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use admission::{Declined, Outcome, check_batch, embed, rehearse};
pub(crate) use event::Event;
pub(crate) use links::Report;
use sidestep_embedding::{Engine, Invalid, Substrate};
pub(crate) use view::{Overview, View};

use crate::fabric::{Fabric, Name, Names, Session, Update};

/// Why a command changed nothing.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Invalid(Invalid),
    #[error(transparent)]
    Taken(Invalid),
    #[error(transparent)]
    InUse(Invalid),
    #[error("there is no {kind} named {name:?}")]
    NotFound { kind: &'static str, name: String },
}

#[derive(Default)]
pub(crate) struct Effects {
    pub events: Vec<Event>,
    /// By network. `None`: it was released.
    pub views: BTreeMap<String, Option<Arc<View>>>,
    pub updates: Vec<(Session, Update)>,
    /// Streams that have lost their switch.
    pub ended: Vec<Session>,
}

pub(crate) struct Control {
    engine: Engine,
    names: Names,
    fabric: Fabric,
    rollouts: rollout::Rollouts,
    /// By link.
    witnesses: Vec<links::Witnesses>,
    effects: Effects,
}

impl Control {
    pub(crate) fn new(engine: Engine) -> Self {
        let substrate = engine.substrate().clone();
        let mut control = Self {
            engine,
            witnesses: vec![Default::default(); substrate.links().len()],
            names: Names::new(substrate),
            fabric: Fabric::default(),
            rollouts: Default::default(),
            effects: Effects::default(),
        };
        control.put_link_entries();
        control
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.engine
    }

    pub(crate) fn set_topology(&mut self, substrate: Arc<Substrate>) -> Result<(), Refusal> {
        if substrate.topology() == self.engine.substrate().topology() {
            return Ok(());
        }
        let engine = self.engine.with_substrate(substrate.clone()).map_err(Refusal::InUse)?;
        let old = std::mem::replace(&mut self.engine, engine).substrate().clone();
        let old_names = std::mem::replace(&mut self.names, Names::new(substrate.clone()));
        self.carry_links_over(&old, &old_names);
        let gone = old_names.switches.iter().filter(|name| substrate.node_named(name).is_none());
        let sessions: Vec<_> = gone.filter_map(|name| self.fabric.switches.session(name)).collect();
        for session in sessions {
            self.disconnect(&session);
            self.effects.ended.push(session);
        }
        self.engine.networks().for_each(|network| self.rollouts.stir(network.name()));
        Ok(())
    }

    /// When [`Self::settle`] next has something to do with no command.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.rollouts.deadline()
    }

    pub(crate) fn settle(&mut self, now: Duration) -> Effects {
        self.engine.take_changed().for_each(|network| self.rollouts.stir(network.name()));
        self.rollouts.settle(&self.engine, &self.names, &mut self.fabric, &mut self.effects, now);
        self.effects.updates = self.fabric.switches.take_updates();
        std::mem::take(&mut self.effects)
    }

    pub(crate) fn overview(&self) -> Overview {
        let substrate = self.engine.substrate().clone();
        let connected = |name: &&Name| self.fabric.switches.session(name).is_some();
        Overview {
            states: self.engine.link_states().to_vec(),
            primary: substrate.links().map(|link| self.engine.primary_booked(link)).collect(),
            agents: self.names.switches.iter().filter(connected).cloned().collect(),
            substrate,
        }
    }
}
