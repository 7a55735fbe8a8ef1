//! Measures the outage that one cut causes, on cost239.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_lab::{Circuit, Cut, DataPlane, Drill, Endpoint, Lab, Options, Scene, Tally};
use sidestep_proto::v1;

use crate::report::header;

const TIMEOUT: Duration = Duration::from_secs(60);
/// At this rate, each lost packet is 0.1 ms of outage.
const PACKETS_PER_SECOND: u32 = 10_000;
/// The booking has room for the stream once it is encapsulated.
pub(crate) const BOOKING_BPS: u64 = 12_000_000;

/// A kind of cut, and the BFD interval on every link.
#[derive(Clone, Copy)]
pub(crate) struct Case {
    cut: Cut,
    bfd_ms: Option<u32>,
}

impl Case {
    /// Returns silent cuts with BFD at this interval, or carrier cuts with no BFD if it is 0.
    pub(crate) fn with_bfd_at(interval_ms: u32) -> Self {
        let bfd_ms = (interval_ms > 0).then_some(interval_ms);
        Self { cut: if bfd_ms.is_some() { Cut::Silent } else { Cut::Carrier }, bfd_ms }
    }

    /// Prints the title and the heading of a table of outages.
    pub(crate) fn print_header(self, cuts: usize, over_baseline: &str) {
        let title = self.bfd_ms.map_or("carrier cuts".to_owned(), |interval| {
            format!("silent cuts, with BFD at {interval} ms on every link")
        });
        let mut columns =
            vec!["protection", "median", over_baseline, "worst", "packets lost", "repeated"];
        if self.cut == Cut::Carrier {
            columns.extend(["median at the near end", "at the far end"]);
        }
        header(&format!("Outage over {cuts} {title}"), &columns);
    }
}

fn lab(case: Case, adjust: impl FnOnce(&mut Options)) -> Result<Lab> {
    let mut options = Options::named(format!("bench{}", std::process::id()));
    (options.bfd_ms, options.wait_to_restore_ms) = (case.bfd_ms, 20);
    adjust(&mut options);
    Lab::up(&sidestep_formats::read_topology("cost239")?, options)
}

pub(crate) fn lab_with_no_repair(plane: DataPlane, case: Case) -> Result<Lab> {
    lab(case, |options| {
        options.data_plane = plane;
        options.controller_args.push("--no-reroute".into());
    })
}

/// Runs `work` while each of `frames` is sent once a second, from its endpoint.
pub(crate) fn while_sending<T>(frames: &[(Endpoint, Vec<u8>)], work: impl FnOnce() -> T) -> T {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for (sender, frame) in
                frames.iter().cycle().take_while(|_| !done.load(Ordering::Relaxed))
            {
                _ = sender.send(frame);
                std::thread::sleep(Duration::from_secs(1) / frames.len() as u32);
            }
        });
        let outcome = work();
        done.store(true, Ordering::Relaxed);
        outcome
    })
}

/// Cuts and heals the link. A carrier cut is made at the hop's near end in even trials,
/// and at its far end in odd ones.
pub(crate) fn cut_and_heal(
    lab: &Lab,
    circuit: &Circuit,
    hop: &v1::Hop,
    Case { cut, .. }: Case,
    trial: usize,
) -> Result<Tally> {
    let link = &hop.link;
    let tally = Drill { lab, circuit, link, cut }.measure(PACKETS_PER_SECOND, || match cut {
        Cut::Carrier => lab.cut_at(link, [&hop.from, &hop.to][trial % 2]),
        Cut::Silent => lab.cut(link, cut),
    })?;
    lab.heal(link).map(|()| tally)
}

fn hop_to_cut(scene: &Scene) -> Result<&v1::Hop> {
    scene.network.links[0].hops.iter().find(|hop| hop.link == scene.link).context("no such hop")
}

fn booked(scene: &Scene) -> v1::NetworkSpec {
    let mut spec = scene.network.spec.clone().unwrap_or_default();
    spec.links.iter_mut().for_each(|link| link.bandwidth_bps = BOOKING_BPS);
    spec
}

/// The virtual links that cross the link to cut.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Load {
    One,
    OneHitless,
    ManyIdle,
    /// Each of the others carries a frame a second, which keeps its flow in the datapath's cache.
    ManyBusy,
}

/// Measures Sidestep's bypass, or its hitless line.
pub(crate) fn sidestep(
    plane: DataPlane,
    case: Case,
    cuts: usize,
    load: Load,
) -> Result<(Vec<Tally>, Scene)> {
    let lab = lab_with_no_repair(plane, case)?;
    let virtual_links = if matches!(load, Load::ManyIdle | Load::ManyBusy) { 1000 } else { 1 };
    let mut scene = Scene::embed_for_cut(&lab, virtual_links, false, load == Load::OneHitless)?;
    let client = lab.client()?;
    client.embed(v1::EmbedRequest {
        networks: vec![booked(&scene)],
        update: true,
        ..Default::default()
    })?;
    scene.network = client.confirmed(Scene::NETWORK, TIMEOUT)?;
    let hop = hop_to_cut(&scene)?;
    let first = scene.bystanders.first().filter(|_| load == Load::ManyBusy);
    let port = first.map(|network| lab.endpoint(&network.nodes[0].at, "1")).transpose()?;
    let vlans = scene
        .bystanders
        .iter()
        .filter_map(|network| network.links[0].from_attachment.as_ref()?.vlan);
    let sender = |vlan| Some((port.as_ref()?.on_vlan(Some(vlan as u16)), vec![2; 60]));
    let tallies = while_sending(&Vec::from_iter(vlans.filter_map(sender)), || {
        let cut = |trial| cut_and_heal(&lab, &scene.circuit, hop, case, trial);
        (0..cuts).map(cut).collect::<Result<_>>()
    })?;
    Ok((tallies, scene))
}

/// Measures the baseline: the scene's path and bypass as plain rules, with one fast-failover group
/// and no labels, agents or controller.
fn floor(case: Case, cuts: usize, scene: &Scene) -> Result<Vec<Tally>> {
    let lab = lab(case, |options| options.bare = true)?;
    let substrate = lab.substrate();
    let end = |link: &str, switch: &str| {
        substrate.link_named(link).zip(substrate.node_named(switch)).context("no such link")
    };
    let port =
        |link: &str, switch: &str| end(link, switch).map(|(link, node)| substrate.port(link, node));
    let flow = |switch: &str, actions: String| {
        lab.ofctl("add-flow", switch, &[&format!("dl_type=0x88b5,actions={actions}")])
    };
    let hops = &scene.network.links[0].hops;
    for hop in hops {
        let onward = port(&hop.link, &hop.from)?;
        if hop.link != scene.link {
            flow(&hop.from, format!("output:{onward}"))?;
            continue;
        }
        let (around, mut here) = (port(&hop.bypass[0], &hop.from)?, &*hop.from);
        let group = format!(
            "group_id=1,type=ff,bucket=watch_port:{onward},output:{onward},bucket=watch_port:{around},output:{around}"
        );
        lab.ofctl("add-group", here, &[&group])?;
        flow(here, "group:1".into())?;
        for pair in hop.bypass.windows(2) {
            here = end(&pair[0], here)
                .map(|(link, node)| &*substrate[substrate[link].across(node)].name)?;
            flow(here, format!("output:{}", port(&pair[1], here)?))?;
        }
    }
    let (first, last) = (&hops[0].from, &hops[hops.len() - 1].to);
    flow(last, "output:1".into())?;
    let circuit = Circuit { ends: [lab.endpoint(first, "1")?, lab.endpoint(last, "1")?] };
    (0..cuts).map(|trial| cut_and_heal(&lab, &circuit, hop_to_cut(scene)?, case, trial)).collect()
}

/// Measures a virtual link with no bypass, whose traffic returns when the controller has installed
/// a new path.
fn restoration(case: Case, cuts: usize, scene: &Scene) -> Result<Vec<Tally>> {
    let lab = lab(case, |_| ())?;
    let client = lab.client()?;
    let spec = v1::NetworkSpec { protection: v1::Protection::None.into(), ..booked(scene) };
    let trial = |trial| {
        lab.await_links()?;
        client.release(&spec.name)?;
        client.admit(vec![spec.clone()], false)?;
        let network = client.confirmed(&spec.name, TIMEOUT)?;
        let route = &network.links[0];
        cut_and_heal(
            &lab,
            &lab.circuit(&network, route)?,
            &route.hops[route.hops.len() / 2],
            case,
            trial,
        )
    };
    (0..cuts).map(trial).collect()
}

pub(crate) fn run(cuts: usize, intervals: &[u32]) -> Result<()> {
    for &interval in intervals {
        let case = Case::with_bfd_at(interval);
        case.print_header(cuts, "over the floor");
        let (alone, scene) = sidestep(DataPlane::Ovs, case, cuts, Load::One)?;
        let baseline = floor(case, cuts, &scene)?;
        let row = |name: &str, tallies: &[Tally]| print_row(name, tallies, &baseline, case);
        let measure = |plane, load| anyhow::Ok(sidestep(plane, case, cuts, load)?.0);
        row("a plain fast-failover group (the baseline)", &baseline);
        row("Open vSwitch, 1 virtual link", &alone);
        row("Open vSwitch, 1,000 idle", &measure(DataPlane::Ovs, Load::ManyIdle)?);
        row("Open vSwitch, 1,000 busy", &measure(DataPlane::Ovs, Load::ManyBusy)?);
        row("eBPF, 1 virtual link", &measure(DataPlane::Ebpf, Load::One)?);
        row("eBPF, 1,000 busy", &measure(DataPlane::Ebpf, Load::ManyBusy)?);
        row("eBPF, a hitless line", &measure(DataPlane::Ebpf, Load::OneHitless)?);
        row("no bypass: restoration by the controller", &restoration(case, cuts, &scene)?);
    }
    Ok(())
}

pub(crate) fn print_row(name: &str, tallies: &[Tally], floor: &[Tally], Case { cut, .. }: Case) {
    let ms = |outage: Duration| format!("{:.1} ms", outage.as_secs_f64() * 1e3);
    let median = Tally::median_outage(tallies);
    let worst = tallies.iter().map(|tally| tally.outage).max().unwrap_or_default();
    let ratio = median.div_duration_f64(Tally::median_outage(floor));
    let ratio = if ratio.is_finite() { format!("{ratio:.2}×") } else { "-".to_owned() };
    let mut cells = vec![name.to_owned(), ms(median), ratio, ms(worst)];
    let sum = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>().to_string();
    cells.extend([sum(|tally| tally.lost), sum(|tally| tally.duplicated)]);
    for end in (0..2).filter(|_| cut == Cut::Carrier) {
        let at_end: Vec<_> = tallies.iter().skip(end).step_by(2).copied().collect();
        cells.push(ms(Tally::median_outage(&at_end)));
    }
    println!("| {} |", cells.join(" | "));
}
