//! The `--note` of every command that changes something.

use anyhow::{Result, ensure};
use sidestep_client::Client;

#[derive(clap::Args)]
pub(crate) struct Note {
    /// The reason for the change, which the history keeps with it
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
}

impl Note {
    /// Returns a client that sends the note with each change. Fails if the controller is so old
    /// that it would silently drop the note.
    pub(crate) fn attach(&self, client: &Client) -> Result<Client> {
        let Some(note) = self.note.as_deref().filter(|note| !note.is_empty()) else {
            return Ok(client.clone());
        };
        let is_new_enough = client.topology()?.supports_tenants;
        ensure!(is_new_enough, "the controller is too old for --note: upgrade it first");
        Ok(client.with_note(note))
    }
}
