//! The paper's workload, played to an engine.

use std::sync::Arc;

use anyhow::Result;
use sidestep_embedding::{Engine, Request, Strategy};
use sidestep_simulator::{Event, Scenario};

/// Five mean lifetimes, after which the load is steady.
const WARM_UP: f64 = 10_000.0;

pub(crate) enum Step {
    Embed(Arc<Request>),
    Release(String),
}

/// Plays one run. `watch` sees each step before it is taken, and whether the load is steady.
pub(crate) fn play(
    (scenario, rate, run): (&str, f64, u64),
    length: f64,
    strategy: Strategy,
    mut watch: impl FnMut(&Engine, &Step, bool),
) -> Result<()> {
    let mut scenario = Scenario::named(scenario, 1)?;
    scenario.workload.duration = WARM_UP + length;
    let substrate = Arc::new(scenario.substrate(None, 1, run)?);
    let mut engine = Engine::new(substrate.clone(), strategy);
    for (time, event) in scenario.workload.trace(&substrate, rate, 1, run)? {
        let step = match event {
            Event::Arrival(arrival) => {
                arrival.place(&substrate, |node| engine.cpu_room(node))?.map(Step::Embed)
            }
            Event::Departure(number) => Some(Step::Release(number.to_string())),
            Event::Failure(_) => None,
        };
        if let Some(step) = step {
            watch(&engine, &step, time >= WARM_UP);
            step.take(&mut engine);
        }
    }
    Ok(())
}

impl Step {
    pub(crate) fn take(&self, engine: &mut Engine) -> bool {
        match self {
            Self::Embed(request) => engine.embed(request).is_ok(),
            Self::Release(name) => engine.release(name).is_some(),
        }
    }
}
