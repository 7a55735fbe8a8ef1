//! The events that the kernel sends: changes of interfaces by netlink, and the programs' ring
//! buffer.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use tokio::io::unix::AsyncFd;
use tokio::time::Instant;
use tokio_stream::StreamExt;

use super::layout::{BFD_STATUS, COPY, RingEvent};
use super::sys;
use crate::dataplane::Arrival;
use crate::dataplane::netlink::{LinkEvent, LinkEvents};

/// The most events to read at once. The ring buffer holds fewer, so the limit matters only during a
/// flood that refills the buffer as fast as it is read.
const EVENTS_PER_READ: usize = 1 << 14;

pub(super) enum Event {
    Link(LinkEvent),
    Bfd { port: u32, status: u32 },
}

pub(super) struct EventQueue {
    links: LinkEvents,
    ring: AsyncFd<RingBuf<MapData>>,
    pub events: VecDeque<Event>,
    pub arrivals: Vec<Arrival>,
}

impl EventQueue {
    pub(super) fn open(mut ring: RingBuf<MapData>, links: LinkEvents) -> Result<Self> {
        // Whatever is in the ring was meant for an earlier agent.
        (0..EVENTS_PER_READ).map_while(|_| ring.next().map(drop)).for_each(drop);
        Ok(Self { links, ring: sys::watch(ring)?, events: VecDeque::new(), arrivals: Vec::new() })
    }

    /// Waits until there may be an event or an arrival. It is safe to cancel.
    pub(super) async fn activity(&mut self) -> Result<()> {
        if !self.events.is_empty() {
            return Ok(());
        }
        tokio::select! {
            event = self.links.next() => self.events.push_back(Event::Link(event.context("netlink has closed")?)),
            ready = self.ring.readable() => {
                ready?.clear_ready();
                self.read_ring();
            }
        }
        Ok(())
    }

    pub(super) fn read_ring(&mut self) {
        let at = Instant::now();
        for _ in 0..EVENTS_PER_READ {
            let Some(item) = self.ring.get_mut().next() else { break };
            let Some(RingEvent { kind, port, value }) = sys::read(&item) else { continue };
            if kind == BFD_STATUS {
                self.events.push_back(Event::Bfd { port, status: value });
            } else if let Some(frame) = item[size_of::<RingEvent>()..].get(..value as usize) {
                self.arrivals.push(Arrival { frame: frame.to_vec(), is_copy: kind == COPY, at });
            }
        }
    }
}
