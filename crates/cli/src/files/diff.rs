//! `sidestep diff`, which shows what `apply --update` would ask the controller to change. It makes
//! only calls that read, so a viewer may run it.

use std::collections::HashMap;
use std::io;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::{Value, json};
use sidestep_client::Client;
use sidestep_northbound::{admission, convert, differences};
use sidestep_program::Servers;
use sidestep_proto::json::word;
use sidestep_proto::v1;

use super::prune::Prune;
use super::request_set::RequestPaths;
use crate::output::Output;

/// These exit statuses are those of diff(1).
const SOMETHING_DIFFERS: u8 = 1;
const TROUBLE: u8 = 2;

#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 0 if nothing would change, 1 if something would, and 2 \
                        for an error."
)]
pub(crate) struct Diff {
    #[command(flatten)]
    requests: RequestPaths,
    #[command(flatten)]
    pruning: Prune,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Create,
    Update,
    Release,
}

/// What would happen to one network.
struct Change {
    network: String,
    action: Action,
    differences: Vec<v1::Difference>,
}

impl Diff {
    pub(crate) fn run(self, servers: &Servers, output: Output) -> ExitCode {
        match self.changes(servers).and_then(|changes| print(&changes, output).map(|()| changes)) {
            Ok(changes) if changes.is_empty() => ExitCode::SUCCESS,
            Ok(_) => SOMETHING_DIFFERS.into(),
            Err(error) => {
                eprintln!("error: {error:#}");
                TROUBLE.into()
            }
        }
    }

    fn changes(&self, servers: &Servers) -> Result<Vec<Change>> {
        let client = Client::dial(servers)?;
        // A tenant may not see the topology, so its files are compared without being checked.
        let topology = client.topology()?.topology;
        let files = self.requests.read(topology.as_ref())?;
        if let Some(topology) = topology {
            let substrate = convert::substrate_from_proto(topology)?;
            admission::check_batch(files.specs.clone(), &substrate)
                .map_err(|it| files.locate(it))?;
        }
        let live = client.networks()?;
        let specs: HashMap<_, _> =
            live.iter().filter_map(|it| Some((it.name(), it.spec.as_ref()?))).collect();
        let mut changes = Vec::new();
        for wanted in files.messages() {
            let present = specs.get(wanted.name.as_str()).copied();
            if present != Some(&wanted) {
                let action = if present.is_some() { Action::Update } else { Action::Create };
                let differences = differences::of_networks(present, Some(&wanted));
                changes.push(Change { network: wanted.name, action, differences });
            }
        }
        for network in self.pruning.surplus(&files, &live)? {
            changes.push(Change {
                network: network.name().to_owned(),
                action: Action::Release,
                differences: differences::of_networks(network.spec.as_ref(), None),
            });
        }
        Ok(changes)
    }
}

/// Prints the changes. A reader that stops early, as `head` does, leaves the exit status as it is.
fn print(changes: &[Change], output: Output) -> Result<()> {
    if changes.is_empty() && !output.json {
        return Ok(());
    }
    let json = || json!({ "networks": Vec::from_iter(changes.iter().map(Change::json)) });
    let is_closed = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match output.result(json, || changes.iter().map(Change::text).collect()) {
        Err(error) if error.downcast_ref().is_some_and(is_closed) => Ok(()),
        result => result,
    }
}

impl Change {
    fn json(&self) -> Value {
        let difference = |v1::Difference { field, before, after }: &v1::Difference| {
            let [before, after] = [before, after].map(|it| (!it.is_empty()).then_some(it));
            json!({ "field": field, "before": before, "after": after })
        };
        let differences: Vec<_> = self.differences.iter().map(difference).collect();
        json!({ "name": self.network, "action": word(self.action), "differences": differences })
    }

    fn text(&self) -> String {
        let mut text = format!("{} {}\n", word(self.action), self.network);
        // The heading has the network's name already.
        let differences = self.differences.iter().filter(|it| it.field != "name");
        for v1::Difference { field, before, after } in differences {
            for (sign, value) in [('-', before), ('+', after)] {
                if !value.is_empty() {
                    text += &format!("  {sign} {field}: {value}\n");
                }
            }
        }
        text
    }
}
