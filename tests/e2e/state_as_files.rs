//! Tests of `apply`, `get` and `diff`, which treat files as the controller's state.

use std::fs::{self, File};
use std::process::Command;

use serde_json::{Value, json};
use sidestep_proto::v1;

use crate::harness::*;

/// A topology that uses every field.
const TOPOLOGY: &str = r#"
tau: 0.6666666666666666
nodes:
  - {name: a, cpu: 100, access_port: eth1, datapath_id: 0xa, longitude: -6.123456789, latitude: 50.9}
  - {name: b, access_port: 1}
  - {name: c, access_port: eth1}
  - {name: "no", access_port: eth1}
links:
  - {name: "main: #1", from: a, to: b, capacity: 10.000000001G, line_rate: 11G, tau: 0.5, latency: 1234567ns,
     mtbf: 90d, from_port: eth2, to_port: 7, risk_groups: [duct]}
  - {from: b, to: c, capacity: 10G, latency: 1ms}
  - {from: a, to: c, capacity: 10G, latency: 1ms, cost: 2}
  - {from: a, to: "no", capacity: 10G, latency: 1ms}
  - {from: b, to: "no", capacity: 10G, latency: 1ms}
  - {from: c, to: "no", capacity: 10G, latency: 1ms}
"#;

/// Networks that use every field.
const NETWORKS: &str = r#"
networks:
  - name: "null"
    nodes: [{name: A, at: a}, {name: B, at: c}]
    links: [{from: A, to: B, bandwidth: 640}]
  - name: "vidéo: {1}, #2"
    tenant: "007"
    description: " two\nlines \e[2J\u009b o\u0308 \"quoted\"\n"
    protection: required
    max_failure_probability: 0.001234567891
    survives: [switch, risk-group]
    max_latency: 10.000001ms
    avoid: [b-c]
    diverse_from: "null"
    nodes: [{name: A, at: a, cpu: 10}, {name: B, at: b}, {name: "~", candidates: [c, "no"]}]
    links:
      - {name: first, from: A, to: B, bandwidth: 1.000001M, burst: 64KiB, protection: best-effort, survives: [],
         max_latency: 9ms, max_failure_probability: 1e-3, avoid: [c], diverse_from: "null",
         from_port: p, from_vlan: 100, to_vlan: 200}
      - {from: A, to: B, bandwidth: 2M, from_port: p, from_vlan: 10-20, to_port: p, to_vlan: 10-20}
      - {from: A, to: B, bandwidth: 3M, from_port: p, from_vlan: untagged, to_port: p, to_vlan: rest}
      - {from: A, to: B, bandwidth: 4M, from_port: q, to_port: 9}
      - {from: B, to: "~", bandwidth: 5M, protection: none, survives: []}
  - {name: alone, nodes: [{name: A}]}
  - name: studio
    protection: hitless
    nodes: [{name: A, at: a}, {name: B, at: c}]
    links:
      - {from: A, to: B, bandwidth: 1M, via: [b, b-no]}
      - {from: A, to: B, bandwidth: 2M, protection: required}
      - {from: A, to: B, bandwidth: 3M, protection: hitless}
  - name: shops
    kind: lan
    address_timeout: 60
    nodes:
      - {name: HQ, at: a, port: r, bandwidth: 10M, flood_limit: 2M, max_addresses: 9}
      - {name: Mall, at: c, vlan: 30, bandwidth: 1M, leaf: true}
      - {name: Kiosk, at: b, bandwidth: 1M}
"#;

/// Returns a request file with a network from a to b for each name, tenant and virtual link.
fn requests(networks: &[(&str, &str, &str)]) -> String {
    let line = |(name, tenant, link): &(&str, &str, &str)| {
        let nodes = "[{name: A, at: a}, {name: B, at: b}]";
        format!(
            "  - {{name: {name}, tenant: '{tenant}', nodes: {nodes}, links: [{{from: A, to: B, {link}}}]}}\n"
        )
    };
    format!("networks:\n{}", String::from_iter(networks.iter().map(line)))
}

/// Runs a command with `input` on its standard input.
fn piped(controller: &Controller, args: &[&str], input: &str) -> Run {
    let mut command = Command::new(program("sidestep"));
    command.args(["--server", &controller.server]).args(args);
    Run(command.stdin(File::open(file(input).path()).unwrap()).output().unwrap())
}

fn names(controller: &Controller) -> Vec<String> {
    controller.client.networks().unwrap().iter().map(|it| it.name().to_owned()).collect()
}

fn live_specs(controller: &Controller) -> Vec<v1::NetworkSpec> {
    controller.client.networks().unwrap().into_iter().flat_map(|it| it.spec).collect()
}

fn layout(controller: &Controller) -> Vec<(Vec<v1::Placement>, Vec<v1::Route>)> {
    let networks = controller.client.networks().unwrap().into_iter();
    let planned = |route| v1::Route { wire_format: 0, wire_format_reason: String::new(), ..route };
    networks.map(|it| (it.nodes, it.links.into_iter().map(planned).collect())).collect()
}

#[test]
fn get_then_apply_to_an_empty_controller_then_diff_shows_nothing() {
    let original = Controller::with_topology(TOPOLOGY, &[]);
    piped(&original, &["apply", "-"], NETWORKS).text();
    // The networks go on using the former names.
    original.sidestep(&["rename", "switch", "c", "Köln"]).text();
    original.sidestep(&["rename", "link", "b-c", "east"]).text();
    assert_eq!(live_specs(&original), specs(NETWORKS));

    for format in [&[][..], &["--json"]] {
        let get = |what| original.sidestep(&[&["get", what], format].concat()).text();
        let (topology, networks, copy) = (get("topology"), get("networks"), Controller::start(&[]));
        copy.sidestep(&["set-topology", file(&topology).path().to_str().unwrap()]).text();
        piped(&copy, &["diff", "-"], &networks).findings();
        assert!(piped(&copy, &["apply", "-"], &networks).text().ends_with("5 of 5 accepted\n"));
        for controller in [&original, &copy] {
            assert_eq!(piped(controller, &["diff", "--prune", "-"], &networks).text(), "");
        }
        assert_eq!(live_specs(&copy), specs(NETWORKS));
        assert_eq!(
            networks.lines().filter(|it| it.contains("bandwidth")).count(),
            12,
            "{networks}"
        );
        let [copied, first] = [&copy, &original].map(|it| it.client.topology().unwrap().topology);
        assert_eq!(copied, first);
    }
}

#[test]
fn get_selects_networks_and_with_pin_keeps_the_vlans_that_the_controller_chose() {
    let [original, copy] = [(); 2].map(|()| Controller::with_topology(TOPOLOGY, &[]));
    let three = [
        ("x", "acme", "bandwidth: 1M"),
        ("y", "acme", "bandwidth: 1M"),
        ("z", "", "bandwidth: 1M"),
    ];
    piped(&original, &["apply", "-"], &requests(&three).replace("at: b", "candidates: [b, c]"))
        .text();
    let got = |args: &[&str]| {
        let text = original.sidestep(&[&["get", "networks"], args].concat()).text();
        Vec::from_iter(specs(&text).into_iter().map(|spec| spec.name))
    };
    assert_eq!(got(&["--tenant", "acme"]), ["x", "y"]);
    assert_eq!(got(&["z", "x", "z"]), ["z", "x"]);
    assert!(got(&["--tenant", "nobody"]).is_empty());
    assert!(original.sidestep(&["get", "networks", "w"]).error().contains("no network named"));

    original.sidestep(&["release", "x"]).text();
    let (before, pinned) =
        (layout(&original), original.sidestep(&["get", "networks", "--pin"]).text());
    assert!(pinned.contains("from_vlan: 4093"), "{pinned}");
    for controller in [&original, &copy] {
        piped(controller, &["apply", "--update", "-"], &pinned).text();
        assert_eq!(layout(controller), before);
    }

    let spec = point_to_point("n", "a", "b", "bandwidth: 1M");
    embed(&original.client, v1::NetworkSpec { name: "n ".into(), ..spec });
    assert!(
        original.sidestep(&["get", "networks"]).error().contains("cannot hold the name \"n \"")
    );
}

#[test]
fn a_folder_is_read_in_order_and_an_error_names_its_own_file_and_line() {
    let (controller, folder) =
        (Controller::with_topology(SQUARE, &[]), tempfile::tempdir().unwrap());
    let root = folder.path().to_str().unwrap();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let apply = || controller.sidestep(&["apply", root]);
    fs::create_dir(folder.path().join("2")).unwrap();
    std::os::unix::fs::symlink(root, folder.path().join("2/circle")).unwrap();
    for ignored in [".hidden.yaml", "README.md", "~$open.xlsx", "1.yaml.bak"] {
        write(ignored, "not requests");
    }
    assert!(apply().error().contains("the folder has no request file"));

    let last = requests(&[("three", "", "bandwidth: 1M"), ("four", "", "bandwidth: 2M")]);
    write("1.yaml", &requests(&[("one", "", "bandwidth: 1M, from_port: p")]));
    write("2/empty.json", "{\"networks\": []}");
    write("2/sheet.CSV", "network,from,to,bandwidth\ntwo,a,b,1M\n");
    for (old, new, expected) in [
        ("2M", "2M, to_vlan: 5", "networks[1].links[0].to_port: is needed"),
        ("2M", "2M, from_port: p", "networks[1].links[0].from_port: port p of a is already taken"),
        ("2M", "2X", "networks[1].links[0].bandwidth"),
        (
            "four",
            "two",
            &format!(
                "networks[1].name: \"two\" is already the name of networks[0] in {root}/2/sheet.CSV"
            ),
        ),
    ] {
        write("3.yml", &last.replace(old, new));
        let error = apply().error();
        assert!(error.contains(&format!("{root}/3.yml, line 3: {expected}")), "{error}");
        assert!(names(&controller).is_empty());
    }

    write("3.yml", &last);
    let (again, piped_in) = (format!("{root}/1.yaml"), requests(&[("five", "", "bandwidth: 1M")]));
    let error =
        piped(&controller, &["apply", root, "-"], &piped_in.replace("at: b", "at: z")).error();
    assert!(error.contains("standard input, line 2: networks[0].nodes[1].at"), "{error}");
    assert!(error.contains("skipped") && error.contains("1.yaml.bak"), "{error}");
    piped(&controller, &["apply", root, &again, "-"], &piped_in).text();
    assert_eq!(names(&controller), ["one", "two", "three", "four", "five"]);
}

#[test]
fn diff_and_a_dry_run_say_what_a_prune_then_does() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let same = ("same", "", "bandwidth: 1M");
    let old = requests(&[same, ("grown", "", "bandwidth: 1M"), ("gone", "", "bandwidth: 1M")]);
    let new = requests(&[same, ("grown", "acme", "bandwidth: 2M"), ("new", "", "bandwidth: 1M")]);
    piped(&controller, &["apply", "-"], &old).text();

    let shown = piped(&controller, &["diff", "-"], &new).findings();
    let update = "update grown\n  + tenant: acme\n  - links[A-B].bandwidth: 1M\n  + links[A-B].bandwidth: 2M\n";
    assert!(
        shown.starts_with(&format!("{update}create new\n")) && !shown.contains("gone"),
        "{shown}"
    );
    let changes = piped(&controller, &["diff", "--prune", "--json", "-"], &new).findings();
    let changes: Value = serde_json::from_str(&changes).unwrap();
    let changes = changes["networks"].as_array().unwrap();
    let actions = Value::from_iter(changes.iter().map(|it| json!([it["name"], it["action"]])));
    assert_eq!(actions, json!([["grown", "update"], ["new", "create"], ["gone", "release"]]));
    assert_eq!(
        changes[0]["differences"][0],
        json!({"field": "tenant", "before": null, "after": "acme"})
    );
    for trouble in [
        piped(&controller, &["diff", "-"], &new.replace("at: b", "at: z")),
        piped(&controller, &["diff", "--prune", "-"], "networks: []"),
        controller.sidestep(&["diff", "no-such-file"]),
    ] {
        assert_eq!(trouble.0.status.code(), Some(2));
    }

    let tried = piped(&controller, &["apply", "--prune", "--dry-run", "-"], &new).text();
    assert!(tried.starts_with("same: unchanged\n\ngrown: planned"), "{tried}");
    assert!(tried.ends_with("3 of 3 accepted\nwould release gone\n"), "{tried}");
    let tried = piped(&controller, &["apply", "--prune", "--dry-run", "--json", "-"], &new).json();
    assert_eq!(
        [0, 1, 2].map(|at| tried["networks"][at]["unchanged"] == true),
        [true, false, false]
    );
    assert_eq!(live_specs(&controller), specs(&old));

    let done = piped(&controller, &["apply", "--prune", "--json", "-"], &new).json();
    assert_eq!([&tried["released"], &done["released"]], [&json!(["gone"]); 2]);
    assert_eq!(live_specs(&controller), specs(&new));
}

#[test]
fn a_prune_that_looks_like_a_mistake_changes_nothing_and_one_for_a_tenant_spares_the_others() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let small = "bandwidth: 1M";
    let all = requests(&[
        ("kept", "acme", small),
        ("gone", "acme", small),
        ("other", "globex", small),
        ("own", "", small),
    ]);
    piped(&controller, &["apply", "-"], &all).text();
    let prune =
        |text: &str| piped(&controller, &["apply", "--prune", "--tenant", "acme", "-"], text);
    for (text, expected) in [
        ("", "the file is empty"),
        ("networks: []", "the files have no networks,"),
        ("networks: [", "standard input"),
        (&requests(&[("other", "globex", small)]), "no networks of the tenant \"acme\""),
        (&requests(&[("other", "acme", small)]), "is a network of the tenant \"globex\""),
        (
            &requests(&[("kept", "acme", "bandwidth: 1M, avoid: [z]")]),
            "no link, switch or risk group",
        ),
        (
            &requests(&[("kept", "acme", "bandwidth: 1M, diverse_from: gone")]),
            "--prune would release",
        ),
        (
            &requests(&[("kept", "acme", "bandwidth: 2M"), ("big", "acme", "bandwidth: 9G")]),
            "nothing was changed",
        ),
    ] {
        let error = prune(text).error();
        assert!(error.contains(expected), "{error}");
        assert_eq!(live_specs(&controller), specs(&all));
    }
    assert!(prune(&requests(&[("kept", "acme", small)])).text().ends_with("released gone\n"));
    assert_eq!(names(&controller), ["kept", "other", "own"]);
}

#[test]
fn a_new_network_takes_the_port_or_the_capacity_of_a_pruned_one_only_if_all_then_fit() {
    let line = "nodes: [{name: a}, {name: b}]\nlinks: [{from: a, to: b, capacity: 1G}]";
    for link in ["bandwidth: 1M, from_port: p", "bandwidth: 700M"] {
        let controller = Controller::with_topology(line, &[]);
        let [old, new] = ["old", "new"].map(|name| requests(&[(name, "", link)]));
        piped(&controller, &["apply", "-"], &old).text();

        let too_much = requests(&[("new", "", link), ("big", "", "bandwidth: 750M")]);
        piped(&controller, &["apply", "--prune", "-"], &too_much).error();
        let tried = |text| piped(&controller, &["apply", "--prune", "--dry-run", "-"], text).text();
        assert!(tried(&too_much).ends_with("0 of 2 accepted\nwould release nothing\n"));
        assert!(tried(&new).ends_with("1 of 1 accepted\nwould release old\n"));
        assert_eq!(live_specs(&controller), specs(&old));

        piped(&controller, &["apply", "--prune", "-"], &new).text();
        assert_eq!(live_specs(&controller), specs(&new));
    }
}

#[test]
fn show_and_list_give_what_was_asked_for_and_pass_no_control_character_to_the_terminal() {
    let controller = Controller::with_topology(TOPOLOGY, &[]);
    piped(&controller, &["apply", "-"], NETWORKS).text();
    let spec = specs(NETWORKS).remove(1);
    let printed = |args: &[&str]| {
        let text = controller.sidestep(args).text();
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
        text
    };
    let (shown, listed) = (printed(&["show", &spec.name]), printed(&["list"]));
    for words in
        ["007", "two\\nlines \\e[2J", "required", "survives: [switch, risk-group]", "avoid: [c]"]
    {
        assert!(shown.contains(words) && listed.contains(words), "{words}\n{shown}{listed}");
    }
    let parsed = |args| serde_json::from_str::<Value>(&printed(args)).unwrap();
    let show = ["show", &spec.name, "--json"];
    for network in [parsed(&show), parsed(&["list", "--json"])["networks"][1].take()] {
        let asked = Value::from_iter(
            ["tenant", "description", "protection", "terms"].map(|key| network[key].clone()),
        );
        let terms = json!({
            "max_failure_probability": spec.max_failure_probability,
            "survives": ["switch", "risk-group"],
            "max_latency_ms": 10.000001,
            "avoid": ["b-c"],
            "diverse_from": "null",
        });
        assert_eq!(asked, json!(["007", spec.description, "required", terms]));
        let link = &network["links"][4];
        assert_eq!(
            [&link["protection"], &link["terms"]],
            [&json!("none"), &json!({"survives": []})]
        );
    }
}

/// Returns a request file that fills cost239, so that some networks go round, and some hops borrow
/// or have no bypass.
fn crowd(heading: &str) -> String {
    let network = |n: usize| {
        let (from, to, rate) = (n % 11, (n + 1 + n * 7 % 9) % 11, 500 + n * 131 % 900);
        let nodes = format!("[{{name: A, at: {from}}}, {{name: B, at: {to}}}, {{name: C}}]");
        let links = format!(
            "[{{from: A, to: B, bandwidth: {rate}M}}, {{from: B, to: C, bandwidth: 300M}}]"
        );
        format!("  - {{name: n{n}, {heading} nodes: {nodes}, links: {links}}}\n")
    };
    format!("networks:\n{}", String::from_iter((0..60).map(network)))
}

#[test]
fn a_new_tenant_or_description_moves_no_node_path_or_bypass_of_a_crowded_network() {
    for option in ["--update", "--prune"] {
        let controller = Controller::start(&["--topology", "cost239"]);
        assert!(
            piped(&controller, &["apply", "-"], &crowd("")).text().ends_with("60 of 60 accepted\n")
        );
        let (before, labelled) = (layout(&controller), crowd("tenant: acme, description: moved,"));
        piped(&controller, &["apply", option, "-"], &labelled).text();
        assert_eq!(live_specs(&controller), specs(&labelled));
        assert!(layout(&controller) == before);
    }
}

#[test]
fn a_dry_run_of_a_drain_gives_the_moves_and_the_refusals_of_the_drain_and_changes_nothing() {
    let controller = Controller::with_topology(SQUARE, &[]);
    embed(&controller.client, point_to_point("n", "a", "b", "bandwidth: 10M"));
    let drain = |args: &[&str]| controller.sidestep(&[&["drain"], args].concat());
    let before = layout(&controller);
    let preview = drain(&["a-b", "--dry-run", "--json"]).json();
    assert_eq!([&preview["links"], &preview["still_carrying"]], [&json!(["a-b"]), &json!([])]);
    assert!(drain(&["--switch", "d", "--dry-run"]).text().contains("no primary would move"));
    assert!(drain(&["--switch", "a", "--dry-run"]).error().contains("it has a node of n"));
    assert!(drain(&["x", "--dry-run"]).error().contains("no link named"));
    let neither = v1::PreviewDrainRequest::default();
    let refusal = controller.client.call(async |grpc| grpc.preview_drain(neither.clone()).await);
    assert_eq!(refusal.unwrap_err().code, tonic::Code::InvalidArgument);
    assert_eq!(layout(&controller), before);
    let links = controller.client.topology().unwrap().links;
    assert!(links.iter().all(|link| link.state() == v1::LinkState::Up));

    drain(&["a-b"]).text();
    let moved = controller.client.network("n").unwrap();
    let [only] = &preview["moves"].as_array().unwrap()[..] else { panic!("{preview}") };
    assert_eq!([&only["old_path"], &only["new_path"]], [&json!(["a-b"]), &json!(path(&moved))]);
    assert_eq!(drain(&["b-c", "--dry-run"]).error(), drain(&["b-c"]).error());
    let forced = drain(&["b-c", "--dry-run", "--force", "--json"]).json();
    assert_eq!(forced["still_carrying"], json!(["n"]));
    assert_eq!(drain(&["b-c", "--force", "--json"]).json()["still_carrying"], json!(["n"]));
}
