//! When primaries move: at once if they are down or their link is drained, and after the hold time
//! if a bypass carries them.

use std::collections::BTreeSet;
use std::time::Duration;

use sidestep_embedding::{Condition, Engine, Invalid, LinkId, LinkState, Network};

use super::{Control, Refusal};

/// After a release, how long to let others follow before stranded virtual links try again.
const RETRY: Duration = Duration::from_millis(100);
const NAMES_SHOWN: usize = 10;

#[derive(Default)]
pub(super) struct Repairs {
    /// Link states have changed.
    pub due: bool,
    /// Capacity was freed.
    pub freed: bool,
    pub wake_at: Option<Duration>,
}

impl Control {
    pub(super) fn repair(&mut self, now: Duration) {
        let Some(hold_time) = self.policy.hold_time else { return };
        if std::mem::take(&mut self.repairs.freed)
            && self.engine.link_states().iter().any(|&s| s != LinkState::Up)
        {
            self.repairs.wake_at = self.repairs.wake_at.into_iter().chain([now + RETRY]).min();
        }
        if !(std::mem::take(&mut self.repairs.due)
            | self.repairs.wake_at.take_if(|at| *at <= now).is_some())
        {
            return;
        }
        let held_until: Vec<_> = self
            .witnesses
            .iter_mut()
            .map(|said| said.down_since(now).map(|since| since + hold_time))
            .collect();
        self.engine.reroute(|link| held_until[link].is_none_or(|until| until <= now));
        self.repairs.wake_at = held_until.into_iter().flatten().filter(|&until| until > now).min();
    }

    /// Takes a link out of use, or puts it back. Unless forced, a drain that would leave a primary
    /// behind or break a promise changes nothing.
    pub(crate) fn drain(
        &mut self,
        name: &str,
        drained: bool,
        force: bool,
    ) -> Result<LinkState, Refusal> {
        let link = self.link_named(name)?;
        let before = self.witnesses[link].state();
        if drained {
            let mut trial = self.engine.clone();
            trial.set_link_states((before == LinkState::Up).then_some((link, LinkState::Drained)));
            trial.reroute(|other| other == link);
            let harmed: Vec<_> =
                harmed(&self.engine, &trial, link).into_iter().take(NAMES_SHOWN).collect();
            if !force && !harmed.is_empty() {
                let problem = format!(
                    "there is no room elsewhere for {}: force the drain, or make room",
                    harmed.join(", ")
                );
                return Err(Refusal::InUse(Invalid::new(name, problem)));
            }
            self.engine = trial;
        }
        self.witnesses[link].drained = drained;
        self.announce(
            link,
            before,
            None,
            if drained { "drained" } else { "back in service" }.to_owned(),
        );
        self.reverify([link]);
        self.link_changed(link);
        Ok(self.witnesses[link].state())
    }
}

/// The networks that a drain of `link` leaves on it, takes down, or robs of required protection.
fn harmed<'a>(before: &'a Engine, after: &'a Engine, link: LinkId) -> BTreeSet<&'a str> {
    let is_down = |engine: &Engine, network: &Network| {
        Condition::of(network.hops(), engine.link_states()) == Condition::Down
    };
    let stuck = after.networks().filter(|network| {
        network.hops().any(|hop| hop.link == link)
            || (is_down(after, network)
                && before.network(network.name()).is_some_and(|was| !is_down(before, was)))
    });
    stuck.map(Network::name).chain(after.promises_broken_since(before)).collect()
}
