//! Tests that an agent takes over its predecessor's programs and maps, and removes them cleanly.

use std::process::Command;

use aya::programs::ProgramInfo;
use sidestep_lab::{Cut, Daemon};
use sidestep_proto::v1::Status;

use crate::harness::frames::*;
use crate::harness::*;

fn program_id(bed: &Testbed, switch: &str) -> u32 {
    ProgramInfo::from_pin(bed.pins(switch).join("programs/port_in")).unwrap().id()
}

fn await_unloaded(id: u32) {
    wait_until("the old program is unloaded", || {
        aya::programs::loaded_programs().flatten().all(|program| program.id() != id)
    });
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_new_agent_replaces_the_programs_and_then_the_maps_with_no_loss() {
    let bed = Testbed::up(TRIANGLE, |options| {
        ebpf(options);
        options.bfd_ms = Some(100);
    });
    let (network, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    bed.await_cleanup();
    let (rules, first) = (bed.rules(), program_id(&bed, "a"));
    bed.lossless(&network, || {
        bed.kill(Daemon::Controller).unwrap();
        bed.agents().for_each(|agent| bed.restart(agent));
        await_unloaded(first);

        // The test makes these maps look like those of another version, with a layout that the
        // agent does not know.
        bed.kill(Daemon::Agent("a")).unwrap();
        let maps = bed.pins("a").join("maps");
        for name in bed.pinned("a", "maps").iter().filter(|name| name.ends_with("-131072")) {
            std::fs::rename(maps.join(name), maps.join(name.replace("-1-", "-0-"))).unwrap();
        }
        let second = program_id(&bed, "a");
        bed.start(Daemon::Agent("a")).unwrap();
        wait_until("the programs are loaded", || {
            bed.log(Daemon::Agent("a")).unwrap().contains("pinned")
        });
        assert_eq!(bed.pinned("a", "maps").len(), 21, "with no controller, the old maps serve");
        bed.start(Daemon::Controller).unwrap();
        await_unloaded(second);
        await_status(&bed.client, "n", Status::Protected);
    });
    assert_eq!((bed.pinned("a", "maps").len(), bed.rules()), (18, rules));
    bed.cut("a-b", Cut::Carrier).unwrap();
    assert_carries_everything(&circuit, "after the upgrade");
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_full_map_refuses_with_the_reason_and_a_larger_one_takes_over_with_no_loss() {
    let bed = Testbed::up(TRIANGLE, ebpf);
    let (network, _) = bed.install(point_to_point("first", "a", "b", "bandwidth: 10M"));
    bed.await_cleanup();
    let held = bed.rules().iter().filter(|rule| rule.starts_with("a: ")).count();
    bed.lossless(&network, || {
        bed.kill(Daemon::Agent("a")).unwrap();
        let too_few = Run(bed.agent("a").arg("--max-rules=3").output().unwrap()).error();
        assert!(
            too_few.contains(&format!("holds {held} rules, and --max-rules is 3")),
            "{too_few}"
        );
        bed.reconfigure("a", |text| format!("{text}max-rules = {}\n", held + 1));
        wait_until("the new maps have taken over", || bed.pinned("a", "maps").len() == 18);
        // A controller that has yet to hear of the limit admits a network that does not fit.
        bed.kill(Daemon::Agent("a")).unwrap();
        bed.restart(Daemon::Controller);
        wait_until("the controller is back", || bed.client.topology().is_ok());
        embed(&bed.client, point_to_point("second", "a", "b", "bandwidth: 10M"));
        bed.start(Daemon::Agent("a")).unwrap();
        let words = format!("switch a: its map of {} rules is full: raise", held + 1);
        await_fault(&bed.client, "second", Status::Planned, &words);
        let found = bed.client.diagnose().unwrap();
        assert!(found.iter().any(|it| it.problem.ends_with("to repair its networks")), "{found:?}");
        bed.reconfigure("a", |text| text.replace("max-rules = ", "max-rules = 9"));
        await_status(&bed.client, "second", Status::Protected);
    });
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn edited_rules_and_removed_hooks_pins_and_ports_are_put_right() {
    let bed = Testbed::up(TRIANGLE, ebpf);
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    bed.await_cleanup();
    bed.kill(Daemon::Controller).unwrap();
    let hooks = bed.pinned("a", "hooks");
    let damage: [&dyn Fn(); 3] = [
        &|| bed.inject(Fault::FlowsEdited("a")),
        &|| bed.inject(Fault::HooksRemoved("a")),
        &|| {
            bed.inject(Fault::HooksRemoved("a"));
            std::fs::remove_dir_all(bed.pins("a")).unwrap();
        },
    ];
    for damage in damage {
        bed.signal(Daemon::Agent("a"), nix::sys::signal::Signal::SIGSTOP);
        damage();
        wait_until("traffic stops", || !carries_full_size(&circuit));
        bed.signal(Daemon::Agent("a"), nix::sys::signal::Signal::SIGCONT);
        // A hook passes frames before it is pinned, but until then it would go when the agent
        // exits.
        wait_until("every hook is back", || bed.pinned("a", "hooks") == hooks);
        assert_carries_everything(&circuit, "after the mending");
    }

    // The programs must find out that the interface is gone with no agent to tell them.
    bed.kill(Daemon::Agent("a")).unwrap();
    bed.sh("ip link del l0a");
    assert_carries_everything(&circuit, "with the link's interfaces deleted");
    bed.start(Daemon::Agent("a")).unwrap();
    bed.start(Daemon::Controller).unwrap();
    await_status(&bed.client, "n", Status::OnBypass);
    bed.sh("ip link add l0a mtu 1562 up type veth peer l0b mtu 1562; ip link set l0b up");
    await_status(&bed.client, "n", Status::Protected);
    // Traffic stays on the bypass while the new interfaces get their queues.
    wait_until("traffic is back on the link", || bed.uses_link(&circuit, "a-b"));
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn remove_leaves_the_interfaces_as_they_were() {
    let bed = Testbed::up(TRIANGLE, ebpf);
    bed.sh("ip link set h1p1 promisc on");
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    let program = program_id(&bed, "a");
    assert_eq!(bed.sh("ip link").matches("PROMISC").count(), 8);
    for switch in bed.switches() {
        bed.kill(Daemon::Agent(switch)).unwrap();
        for _ in 0..2 {
            Run(bed.agent(switch).arg("--remove").output().unwrap()).text();
        }
    }
    await_unloaded(program);
    assert_carries_nothing(&circuit, "after the removal");
    let interfaces = bed.sh("ip link");
    assert!(
        !interfaces.contains("sstp") && interfaces.matches("PROMISC").count() == 1,
        "{interfaces}"
    );
    assert!(!bed.folder().join("bpf/sidestep").exists());
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_switch_of_any_name_keeps_pins_of_its_own_and_short_names_keep_their_folders() {
    let bed = Testbed::up(TRIANGLE, ebpf);
    let (settings, root) =
        (bed.agent_settings("a").unwrap().unwrap(), bed.folder().join("bpf/sidestep"));
    let agent = |name: &str| {
        let mut command = Command::new(program("fastreroute-agent"));
        command.arg("--config").arg(&settings).arg(format!("--switch={name}"));
        command.args(["--server", &bed.server()]).env("RUST_LOG", "info");
        command
    };
    let folders = || std::fs::read_dir(&root).unwrap().count();
    let before = folders();
    let names = ["..".into(), "-a/b c".into(), "x".repeat(255), "東".repeat(29), "東".repeat(85)];
    for name in &names {
        Logged::spawn(&mut agent(name)).await_log("programs are pinned");
    }
    for folder in ["%2e%2e", "-a%2fb%20c", &names[2]] {
        assert!(root.join(folder).join("programs/port_in").exists(), "{folder}");
    }
    // The last two names start alike.
    for (removed, name) in names.iter().enumerate() {
        let pinned = bed.sh(&format!("find {} -name port_in", root.display())).lines().count();
        assert_eq!(pinned, before + names.len() - removed);
        Run(agent(name).arg("--remove").output().unwrap()).text();
    }
    assert_eq!(folders(), before);
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn an_agent_that_cannot_run_here_says_what_is_missing() {
    let bed = Testbed::up(TRIANGLE, ebpf);
    let settings = bed.agent_settings("a").unwrap().unwrap();
    let run = |wrapper: &[&str], args: &[&str]| {
        let mut command = Command::new("env");
        command.args(wrapper).arg(program("fastreroute-agent"));
        Run(command.arg("--config").arg(&settings).args(args).output().unwrap())
    };
    let unprivileged = ["setpriv", "--bounding-set=-bpf,-perfmon,-sys_admin", "--inh-caps=-all"];
    let script = "mount -t tmpfs none /sys/kernel/security
                  echo 'none integrity [confidentiality]' >/sys/kernel/security/lockdown; exec \"$@\"";
    let locked_down = ["unshare", "--mount", "sh", "-ec", script, "sh"];
    for (wrapper, extra, words) in [
        (&locked_down[..], "--insecure", "bpf_probe_read_kernel, which kernel lockdown forbids"),
        (&["setarch", "--uname-2.6"], "--insecure", "needs Linux 5.13, and this is 2.6"),
        (&unprivileged, "--insecure", "needs CAP_PERFMON, CAP_BPF: run the agent as root"),
        (&[], "--bpf-dir=/tmp", "/tmp is not a BPF file system: run `mount -t bpf"),
        (&[], "--netns=nowhere", "there is no network namespace nowhere"),
    ] {
        let error = run(wrapper, &["--switch=a", extra]).error();
        assert!(error.contains(words), "{error}");
        let found =
            run(wrapper, &["--switch=a", "--check", "--server", &bed.server(), extra]).findings();
        assert!(found.contains(words.split(':').next().unwrap()), "{found}");
    }
    assert!(run(&[], &[]).error().contains("name it with --switch"));
    assert!(
        run(&[], &["--switch=a", "--ports=1=x,1=y"])
            .error()
            .contains("has y, or its number, twice")
    );

    bed.set_link_mtu("a-b", 1500);
    let found =
        Run(bed.agent("a").args(["--check", "--server", &bed.server()]).output().unwrap()).text();
    assert!(found.contains("ip link set l0a mtu 1554") && found.contains("no BFD on"), "{found}");
}
