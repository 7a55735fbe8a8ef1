//! What the kernel tells the agent: changes of interfaces by netlink, and the programs' notices.

use std::collections::VecDeque;
use std::pin::Pin;

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use bytes::Buf;
use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::{NetlinkMessage, NetlinkPayload};
use rtnetlink::packet_route::RouteNetlinkMessage;
use tokio::io::unix::AsyncFd;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_stream::{Stream, StreamExt};

use super::bfd::Standing;
use super::interfaces::Interface;
use super::namespace::Namespace;
use super::sys;
use crate::plane::Arrival;

/// `enum topic`
const COPY: u32 = 2;
const STANDING: u32 = 3;
/// More than the ring holds. The bound is for a flood that fills it as fast as it is read.
const NOTICES_PER_READ: usize = 1 << 14;

pub(super) enum Event {
    Changed(Interface),
    Deleted(u32),
    Bfd(u32, Standing),
}

pub(super) struct Listener {
    messages: Pin<Box<dyn Stream<Item = NetlinkMessage<RouteNetlinkMessage>>>>,
    notices: AsyncFd<RingBuf<MapData>>,
    pub events: VecDeque<Event>,
    pub arrivals: Vec<Arrival>,
    /// The kernel had more to tell of interfaces than the socket could hold.
    missed: bool,
    _connection: JoinSet<()>,
}

impl Listener {
    pub(super) fn open(mut notices: RingBuf<MapData>, namespace: &Namespace) -> Result<Self> {
        // These were meant for an earlier agent.
        (0..NOTICES_PER_READ).map_while(|_| notices.next().map(drop)).for_each(drop);
        let (connection, _, messages) = namespace
            .visit(|| Ok(rtnetlink::new_multicast_connection(&[MulticastGroup::Link])?))?;
        let mut task = JoinSet::new();
        task.spawn(connection);
        Ok(Self {
            messages: Box::pin(messages.map(|(message, _)| message)),
            notices: sys::watch(notices)?,
            events: VecDeque::new(),
            arrivals: Vec::new(),
            missed: false,
            _connection: task,
        })
    }

    pub(super) fn take_missed(&mut self) -> bool {
        std::mem::take(&mut self.missed)
    }

    /// Waits until there may be an event or an arrival. It is safe to cancel.
    pub(super) async fn activity(&mut self) -> Result<()> {
        if !self.events.is_empty() {
            return Ok(());
        }
        tokio::select! {
            message = self.messages.next() => self.take_message(message.context("netlink has closed")?),
            ready = self.notices.readable() => {
                ready?.clear_ready();
                self.read_notices();
            }
        }
        Ok(())
    }

    fn take_message(&mut self, message: NetlinkMessage<RouteNetlinkMessage>) {
        match message.payload {
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewLink(link)) => {
                self.events.extend(Interface::of(link).map(Event::Changed));
            }
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelLink(link)) => {
                self.events.extend(Interface::of(link).map(|it| Event::Deleted(it.index)));
            }
            NetlinkPayload::Overrun(_) => self.missed = true,
            _ => {}
        }
    }

    pub(super) fn read_notices(&mut self) {
        let at = Instant::now();
        for _ in 0..NOTICES_PER_READ {
            let Some(notice) = self.notices.get_mut().next() else { break };
            let mut bytes: &[u8] = &notice;
            let [topic, port, value] = [(); 3].map(|()| bytes.try_get_u32_ne().unwrap_or(0));
            if topic == STANDING {
                self.events.push_back(Event::Bfd(port, value.into()));
            } else if let Some(frame) = bytes.get(..value as usize) {
                self.arrivals.push(Arrival { frame: frame.to_vec(), is_copy: topic == COPY, at });
            }
        }
    }
}
