//! One OpenFlow connection to the bridge.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::{Instant, timeout};

use super::openflow::{
    ControllerId, FoundRule, Message, MeterCounts, PortEvent, Query, Request, decode, frame_length,
};
use super::rpc::{self, Rpc};
use crate::dataplane::Arrival;

/// How long the bridge may stay silent while it owes an answer.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// The most received packets to keep. More are dropped until these are taken.
const PACKETS_KEPT: usize = 4096;

/// The bridge's replies to a batch of requests.
#[derive(Default)]
pub(crate) struct Replies {
    /// Each error, with the position of its request in the batch.
    pub errors: Vec<(usize, String)>,
    datapath_id: u64,
    pub software: String,
    pub rules: Vec<FoundRule>,
    pub addresses: Vec<u64>,
    pub flow_count: usize,
    pub has_learnt_flows: bool,
    pub meter_counts: Vec<MeterCounts>,
}

pub(crate) struct Bridge {
    pub rundir: PathBuf,
    pub name: String,
    pub datapath_id: u64,
    /// The release of Open vSwitch.
    pub software: String,
    /// The frames that the agent's flows have sent to this connection.
    pub arrivals: Vec<Arrival>,
    socket: UnixStream,
    incoming: BytesMut,
    outgoing: VecDeque<u8>,
    next_xid: u32,
    /// An event for every port as the connection opens, and then one for each change, in order.
    pub port_events: VecDeque<PortEvent>,
    /// The control socket of `ovs-vswitchd`, once it has been needed.
    control: Option<Rpc>,
}

impl Bridge {
    /// Opens the management socket of the bridge with this name.
    pub(crate) async fn connect(rundir: &Path, name: &str) -> Result<Self> {
        let mut bridge = Self {
            socket: rpc::open(&rundir.join(format!("{name}.mgmt"))).await?,
            rundir: rundir.to_owned(),
            name: name.to_owned(),
            control: None,
            software: String::new(),
            datapath_id: 0,
            arrivals: Vec::new(),
            incoming: BytesMut::new(),
            outgoing: VecDeque::new(),
            next_xid: 0,
            port_events: VecDeque::new(),
        };
        let opening = [
            Request::Hello,
            Request::Features,
            Request::Identify(ControllerId::Vtep),
            Request::Subscribe,
            Request::Query(Query::Ports),
            Request::Query(Query::Description),
        ];
        Replies { datapath_id: bridge.datapath_id, software: bridge.software, .. } =
            bridge.ask(&opening).await?;
        Ok(bridge)
    }

    /// Returns the process id of `ovs-vswitchd`, if this process can see it.
    pub(crate) fn daemon(&self) -> Option<i32> {
        self.socket.peer_cred().ok()?.pid().filter(|&pid| pid != 0)
    }

    /// Runs a command of `ovs-vswitchd`, as `ovs-appctl` would.
    pub(crate) async fn appctl(
        &mut self,
        command: &str,
        arguments: &[&str],
    ) -> Result<serde_json::Value> {
        let mut control = match self.control.take() {
            Some(control) => control,
            None => Rpc::to_daemon(&self.rundir, self.daemon()).await?,
        };
        let result = control.call(command, arguments.into()).await?;
        self.control = Some(control);
        Ok(result)
    }

    /// Reads Sidestep's flows, groups and meters.
    pub(crate) async fn rules(&mut self) -> Result<Vec<FoundRule>> {
        Ok(self.query(&[Query::ALL_FLOWS, Query::Groups, Query::Meters]).await?.rules)
    }

    pub(crate) async fn query(&mut self, queries: &[Query]) -> Result<Replies> {
        self.ask(&Vec::from_iter(queries.iter().copied().map(Request::Query))).await
    }

    /// Works like [`Self::exchange`], but fails if the bridge refuses any of the requests.
    pub(crate) async fn ask(&mut self, requests: &[Request]) -> Result<Replies> {
        let replies = self.exchange(requests).await?;
        if let Some((_, error)) = replies.errors.first() {
            bail!("the bridge says: {error}");
        }
        Ok(replies)
    }

    /// Sends `requests` and a barrier, and returns once the bridge has dealt with them all.
    pub(crate) async fn exchange(&mut self, requests: &[Request]) -> Result<Replies> {
        let first = self.next_xid;
        requests.iter().chain([&Request::Barrier]).for_each(|request| self.queue(request, None));
        let mut replies = Replies::default();
        loop {
            let received = timeout(REPLY_TIMEOUT, self.receive()).await;
            let (xid, message) = received.context("the bridge does not answer")??;
            let position = xid.wrapping_sub(first) as usize;
            match message {
                Message::Barrier => return Ok(replies),
                Message::Error(error) => match requests.get(position) {
                    None | Some(Request::Hello) => bail!("the bridge says: {error}"),
                    Some(_) => replies.errors.push((position, error)),
                },
                Message::Features { datapath_id } => replies.datapath_id = datapath_id,
                Message::Rules(rules) => replies.rules.extend(rules),
                Message::Addresses(addresses) => replies.addresses.extend(addresses),
                Message::FlowCount(count) => replies.flow_count += count as usize,
                Message::Tables { written, learnt } => {
                    replies.flow_count += written as usize;
                    replies.has_learnt_flows |= learnt > 0;
                }
                Message::Software(release) => replies.software = release,
                Message::MeterCounts(counts) => replies.meter_counts.extend(counts),
                other => self.take_unprompted(xid, other),
            }
        }
    }

    /// Waits until there is a port event or an arrival. It is safe to cancel.
    pub(crate) async fn activity(&mut self) -> Result<()> {
        while self.port_events.is_empty() && self.arrivals.is_empty() {
            let (xid, message) = self.receive().await?;
            self.take_unprompted(xid, message);
        }
        Ok(())
    }

    fn take_unprompted(&mut self, xid: u32, message: Message) {
        match message {
            Message::EchoRequest(data) => self.queue(&Request::EchoReply(data), Some(xid)),
            Message::PacketIn { table, frame } if self.arrivals.len() < PACKETS_KEPT => {
                self.arrivals.push(Arrival { frame, is_copy: table == 0, at: Instant::now() });
            }
            Message::Ports(events) => self.port_events.extend(events),
            _ => {}
        }
    }

    fn queue(&mut self, request: &Request, answering: Option<u32>) {
        let mut bytes = Vec::new();
        request.encode(answering.unwrap_or(self.next_xid), &mut bytes);
        self.next_xid = self.next_xid.wrapping_add(answering.is_none().into());
        self.outgoing.extend(bytes);
    }

    /// Writes while it reads, because a bridge stops reading when its own replies back up.
    async fn receive(&mut self) -> Result<(u32, Message)> {
        loop {
            if let Some(length) = frame_length(&self.incoming) {
                return Ok(decode(&self.incoming.split_to(length))?);
            }
            self.incoming.reserve(1 << 12);
            let (mut reader, mut writer) = self.socket.split();
            tokio::select! {
                written = writer.write_buf(&mut self.outgoing), if !self.outgoing.is_empty() => { written?; }
                read = reader.read_buf(&mut self.incoming) => if read? == 0 {
                    bail!("the bridge closed the connection");
                },
            }
        }
    }
}
