//! `sidestep history`, which lists the stored events.

use anyhow::Result;
use serde_json::json;
use sidestep_client::Client;
use sidestep_proto::{json, v1};

use super::period::{Period, or_too_old, timestamp};
use crate::output::Output;
use crate::render::events;

#[derive(clap::Args)]
pub(crate) struct History {
    /// Only this network's events
    network: Option<String>,
    /// Only the events of this tenant's networks
    #[arg(long)]
    tenant: Option<String>,
    /// Only this link's events
    #[arg(long, conflicts_with_all = ["network", "tenant"])]
    link: Option<String>,
    /// Only the events of this switch's agent and links
    #[arg(long, conflicts_with_all = ["network", "tenant"])]
    switch: Option<String>,
    #[command(flatten)]
    period: Period,
    /// List no more than this many, which are the latest
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

impl History {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        let mut request = v1::ListHistoryRequest {
            period: self.period.message()?,
            network: self.network.unwrap_or_default(),
            tenant: self.tenant.unwrap_or_default(),
            link: self.link.unwrap_or_default(),
            switch: self.switch.unwrap_or_default(),
            ..Default::default()
        };
        let mut found = Vec::new();
        let has_more = loop {
            request.page_size = self.limit - found.len() as u32;
            let page =
                or_too_old(client.call(async |grpc| grpc.list_history(request.clone()).await))?;
            found.extend(page.events);
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() || found.len() >= self.limit as usize {
                break !request.page_token.is_empty();
            }
        };
        found.reverse();
        if has_more {
            eprintln!("warning: there are earlier events too: raise --limit, or give --until");
        }
        let as_json = || json!({ "events": Vec::from_iter(found.iter().map(json::event)), "cut_short": has_more });
        output.result(as_json, || text(&found))
    }
}

fn text(found: &[v1::Event]) -> String {
    if found.is_empty() {
        return "no stored event matches".into();
    }
    let lines = found.iter().map(|event| {
        let time = timestamp(event.time_unix_micros);
        format!(
            "{time} #{} {}\n{}",
            event.sequence,
            events::description(event),
            events::differences(event)
        )
    });
    lines.collect()
}
