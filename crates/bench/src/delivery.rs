//! Measures what TCP gets of a booking, and how soon a lossy link is found and left.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use sidestep_lab::{Carrier, Circuit, DataPlane, Lab, Options, Overlay, pause};
use sidestep_proto::v1;

use crate::forwarding::{book_hosts, substrate};
use crate::report::header;

const RING: [[&str; 2]; 4] = [["a", "b"], ["b", "c"], ["c", "d"], ["d", "a"]];
const TRANSFER: Duration = Duration::from_secs(10);
const FRAMES_PER_SECOND: u32 = 1000;
const POLL: Duration = Duration::from_millis(100);
const PLANES: [DataPlane; 2] = [DataPlane::Ebpf, DataPlane::Ovs];

/// A lab with the recommended settings, whose hosts a and b are joined across a carrier.
struct Line {
    lab: Lab,
    carrier: Carrier,
}

impl Line {
    fn new(plane: DataPlane, bandwidth_bps: u64) -> Result<Self> {
        let carrier = Carrier::new()?;
        let mut options = Options::named(format!("bench{}", std::process::id()));
        options.data_plane = plane;
        options.bfd_ms = Some(if plane == DataPlane::Ebpf { 10 } else { 100 });
        options.wait_to_restore_ms = 5000;
        options.nics.insert("a-b".into(), carrier.nics.clone());
        let lab = Lab::up(&substrate(&RING)?, options)?;
        book_hosts(&lab, ["a", "b"], bandwidth_bps)?;
        Ok(Self { lab, carrier })
    }

    /// Starts to lose frames from one end, under traffic from that end.
    fn lose(&self, from: usize, share: f64) -> Result<sidestep_lab::Stream> {
        let network = self.lab.client()?.network("n")?;
        let circuit = self.lab.circuit(&network, &network.links[0])?;
        let circuit: Circuit = if from == 0 { circuit } else { circuit.reversed() };
        let stream = circuit.stream(FRAMES_PER_SECOND);
        stream.run_for(2000)?;
        self.carrier.set_loss([0, 1].map(|end| if end == from { share } else { 0.0 }))?;
        Ok(stream)
    }

    /// Returns the time until the traffic crosses c-d, which is on the only other way.
    fn time_to_leave(&self, from: usize, share: f64) -> Result<Duration> {
        let (_stream, start) = (self.lose(from, share)?, Instant::now());
        let enough = u64::from(FRAMES_PER_SECOND) * POLL.as_millis() as u64 * 9 / 10_000;
        while start.elapsed() < Duration::from_secs(60) {
            let before = self.lab.frames_across("c-d")?;
            pause(POLL)?;
            if self.lab.frames_across("c-d")? >= before + enough {
                return Ok(start.elapsed());
            }
        }
        bail!("the traffic never left the link")
    }

    /// Returns the loss that is reported a minute after it begins.
    fn reported_loss(&self, share: f64) -> Result<Option<f64>> {
        let _stream = self.lose(0, share)?;
        pause(Duration::from_secs(55))?;
        let links: Vec<v1::LinkStatus> = self.lab.client()?.topology()?.links;
        Ok(links[0].forward.map(|quality| quality.loss))
    }
}

pub(crate) fn run() -> Result<()> {
    header(
        "TCP's share of its booking",
        &["data plane", "booking", "1 connection", "4 connections"],
    );
    for plane in PLANES {
        for megabits in [10, 200] {
            let line = Line::new(plane, megabits * 1_000_000)?;
            let hosts = line.lab.hosts(["a", "b"], Overlay::None)?;
            let share = |connections| {
                anyhow::Ok(hosts.tcp_rate_of(connections, TRANSFER)? / megabits as f64 / 1e4)
            };
            println!("| {plane} | {megabits}M | {:.1}% | {:.1}% |", share(1)?, share(4)?);
        }
    }
    header(
        "A lossy link under 1,000 frames a second, in each direction in turn",
        &["data plane", "left, at a loss of 20%", "left, at 1%", "reported for 0.1%"],
    );
    for plane in PLANES {
        let line = || Line::new(plane, 10_000_000);
        let times = |share| {
            let [there, back] = [0, 1].map(|from| line()?.time_to_leave(from, share));
            anyhow::Ok(format!("{:.1?}, {:.1?}", there?, back?))
        };
        let (heavy, light, reported) = (times(0.2)?, times(0.01)?, line()?.reported_loss(0.001)?);
        let reported = reported.map_or("nothing".into(), |loss| format!("{:.3}%", 100.0 * loss));
        println!("| {plane} | {heavy} | {light} | {reported} |");
    }
    Ok(())
}
