//! The plugin, in the real os-ken.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixListener;
use std::process::{Command, Stdio};
use std::thread;

use sidestep_lab::{Cut, Daemon};
use sidestep_proto::v1::{LinkState, Status, event::Kind};

use crate::harness::frames::*;
use crate::harness::*;

/// The switches' namespace has no way to this one's loopback, so they dial a Unix socket.
fn relay(listener: UnixListener, port: u16) {
    thread::spawn(move || {
        for switch in listener.incoming().take(10_000).flatten() {
            let Ok(os_ken) = TcpStream::connect(("127.0.0.1", port)) else { continue };
            thread::spawn(move || {
                thread::scope(|scope| {
                    scope.spawn(|| {
                        (std::io::copy(&mut &switch, &mut &os_ken), os_ken.shutdown(Shutdown::Both))
                    });
                    _ = (
                        std::io::copy(&mut &os_ken, &mut &switch),
                        switch.shutdown(Shutdown::Both),
                    );
                });
            });
        }
    });
}

#[test]
fn os_ken_discovers_the_lab_requests_a_network_and_hears_of_a_cut_that_traffic_survives() {
    let Some(python) = python() else { return };
    let Some(bed) = Testbed::up(SQUARE, |options| {
        no_reroute(options);
        options.discover = true;
    }) else {
        return;
    };
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let config = file(
        &std::fs::read_to_string(example("os-ken.toml"))
            .unwrap()
            .replace("127.0.0.1:7433", &bed.server()),
    );
    let (log, socket) = (bed.folder().join("os-ken.log"), bed.folder().join("os-ken.sock"));
    let start = || {
        let mut os_ken = Command::new(python.with_file_name("sidestep-os-ken"));
        os_ken
            .args([&format!("--ofp-tcp-listen-port={port}"), &example("python/os_ken_app.py")])
            .env("SIDESTEP_OS_KEN_CONFIG", config.path());
        Killed(os_ken.stderr(Stdio::from(std::fs::File::create(&log).unwrap())).spawn().unwrap())
    };
    let said = || std::fs::read_to_string(&log).unwrap();
    let within = |what: &str, holds: &dyn Fn() -> bool| {
        assert!(sidestep_lab::wait_until(what, || Ok(holds())).is_ok(), "{what}: {}", said())
    };
    let switches = ["a", "b", "c", "d"].map(|switch| bed.bridge(switch).unwrap());
    let os_ken = start();
    relay(UnixListener::bind(&socket).unwrap(), port);
    switches.iter().for_each(|bridge| {
        _ = bed
            .vsctl(&format!(
                "set-controller {bridge} unix:{} -- set Controller {bridge} max_backoff=1000",
                socket.display()
            ))
            .unwrap()
    });

    let discovered = || {
        bed.client.topology().is_ok_and(|known| (known.links.len(), known.agents.len()) == (5, 4))
    };
    within("all is discovered", &discovered);
    let capacities: Vec<_> = bed
        .client
        .topology()
        .unwrap()
        .topology
        .unwrap()
        .links
        .iter()
        .map(|link| link.capacity_bps / 1_000_000_000)
        .collect();
    assert_eq!(capacities.iter().sum::<u64>(), 4 * 10 + 8, "a veth's speed, and one from the file");
    let network = await_status(&bed.client, "from-os-ken", Status::Protected);
    let circuit = bed.circuit(&network, &network.links[0]).unwrap();
    let own_flows =
        || bed.rules().into_iter().filter(|rule| rule.contains("CONTROLLER")).collect::<Vec<_>>();
    let before = own_flows();
    assert_eq!(before.len(), 4);

    // A restart of os-ken reads as no failure. The cut after it shows that the new one is heard.
    let mut events = bed.client.events(None).unwrap();
    drop(os_ken);
    let _os_ken = start();
    within("it is back", &|| {
        said().matches("discovered the switch").count() >= 4
            && said().contains("connected to Sidestep")
    });
    let (link, in_sidestep) = if path(&network) == ["a:101-b:101"] {
        ("a-b", "a:101-b:101")
    } else {
        ("b-c", *path(&network).last().unwrap())
    };
    bed.cut(link, Cut::Carrier).unwrap();
    let seen = events_until(&mut events, |kind| matches!(kind, Kind::Link(_)));
    assert!(
        matches!(seen.last(), Some(Kind::Link(change)) if change.link == in_sidestep),
        "{seen:#?}"
    );
    within("the app hears", &|| said().contains("from-os-ken is STATUS_ON_BYPASS"));
    await_traffic(&circuit);
    assert_eq!(own_flows(), before);

    // With no agents, and a Sidestep that has lost its state, the plugin alone tells it all again.
    bed.heal(link).unwrap();
    bed.agents().chain([Daemon::Controller]).for_each(|daemon| bed.kill(daemon).unwrap());
    std::fs::remove_dir_all(bed.folder().join("state")).unwrap();
    bed.start(Daemon::Controller).unwrap();
    within("the topology is sent again", &|| {
        bed.client.topology().is_ok_and(|known| known.links.len() == 5)
    });
    bed.cut(link, Cut::Carrier).unwrap();
    bed.await_link(in_sidestep, LinkState::Down);
}
