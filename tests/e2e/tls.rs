//! Tests of mutual TLS, and of what each role may do.

use std::path::Path;

use nix::sys::signal::Signal;
use sidestep_client::Client;
use sidestep_program::Servers;
use sidestep_proto::v1::{self, southbound_client::SouthboundClient, switch_message::Kind};
use tokio_stream::StreamExt;
use tonic::Code;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

use crate::harness::*;

/// Connects as an agent, reports the link `down` as down, and returns how many entries the first
/// update has.
fn sync(
    servers: &Servers,
    hello: v1::Hello,
    down: &[&str],
    then: impl FnOnce(),
) -> Result<usize, Code> {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let reports = down
        .iter()
        .map(|link| v1::LinkReport { link: link.to_string(), ..Default::default() })
        .collect();
    let messages = [Kind::Hello(hello), Kind::Links(v1::LinkReports { reports, run: 0 })]
        .map(|kind| v1::SwitchMessage { kind: Some(kind) });
    let (_updates, first) = runtime.block_on(async {
        let mut client = SouthboundClient::new(servers.endpoints().unwrap()[0].connect_lazy());
        let mut updates = client
            .sync(tokio_stream::iter(messages).chain(tokio_stream::pending()))
            .await
            .map_err(|s| s.code())?
            .into_inner();
        let first = updates.message().await.unwrap().unwrap();
        Ok::<_, Code>((updates, first))
    })?;
    then();
    Ok(first.entries.len())
}

fn named(switch: &str) -> v1::Hello {
    v1::Hello { switch: switch.into(), ..Default::default() }
}

#[test]
fn no_certificate_an_expired_one_and_another_authoritys_are_refused() {
    let secured = Secured::start();
    let answers = |servers: &Servers| Client::dial(servers).unwrap().networks().is_ok();
    assert!(answers(&secured.as_role(&["operator", "sound"])));
    assert!(!answers(&secured.as_role(&["operator", "expired", "--days", "0"])));
    assert!(!answers(&secured.as_role(&["controller", "not-a-client"])));
    assert!(secured.controller.client.networks().is_err(), "plain text");

    // These two clients trust the controller, so it is the controller that refuses them.
    let (other, trusted) = (tempfile::tempdir().unwrap(), secured.authority.path().join("ca.pem"));
    let stranger = issue(other.path(), &["operator", "stranger"]);
    std::fs::copy(&trusted, stranger.join("ca.pem")).unwrap();
    assert!(!answers(&secured.servers(stranger)));
    let anonymous = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(std::fs::read(trusted).unwrap()));
    let endpoint = Endpoint::from_shared(secured.controller.server.clone())
        .unwrap()
        .tls_config(anonymous)
        .unwrap();
    let call = async {
        v1::controller_client::ControllerClient::new(endpoint.connect_lazy())
            .get_topology(v1::GetTopologyRequest {})
            .await
    };
    assert!(tokio::runtime::Runtime::new().unwrap().block_on(call).is_err());
}

#[test]
fn a_viewer_reads_and_cannot_write() {
    let secured = Secured::start();
    let servers = secured.as_role(&["viewer", "v"]);
    let (operator, viewer) = (
        Client::dial(&secured.as_role(&["operator", "o"])).unwrap(),
        Client::dial(&servers).unwrap(),
    );
    let network = embed(&operator, point_to_point("n", "a", "b", "bandwidth: 1M"));
    let refusals = [
        viewer.embed(request([point_to_point("m", "a", "b", "bandwidth: 1M")])).map(drop),
        viewer.release("n").map(drop),
        viewer.report("a-b", v1::LinkState::Down).map(drop),
        drain(&viewer, "a-b").map(drop),
        viewer.set_topology(topology(SQUARE)),
    ];
    assert_eq!(refusals.map(|refusal| refusal.unwrap_err().code), [Code::PermissionDenied; 5]);
    assert_eq!(sync(&servers, named("a"), &[], || ()), Err(Code::PermissionDenied));
    assert_eq!(viewer.networks().unwrap(), [network]);
}

#[test]
fn an_agent_gets_only_its_own_switch_and_reports_only_its_own_links() {
    let secured = Secured::start();
    let (of_a, of_b) =
        (secured.as_role(&["agent", "a"]), secured.as_role(&["agent", "000000000000000b"]));
    let by_id = v1::Hello { datapath_id: Some(0xb), ..Default::default() };
    assert_eq!(sync(&of_b, by_id.clone(), &[], || ()), Ok(2));
    for posing in [named("b"), by_id] {
        assert_eq!(sync(&of_a, posing, &[], || ()), Err(Code::PermissionDenied));
    }
    assert_eq!(Client::dial(&of_a).unwrap().networks().unwrap_err().code, Code::PermissionDenied);

    let viewer = Client::dial(&secured.as_role(&["viewer", "v"])).unwrap();
    let down = || {
        viewer
            .topology()
            .unwrap()
            .links
            .into_iter()
            .filter(|l| l.state() == v1::LinkState::Down)
            .map(|l| l.name)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        sync(&of_a, named("a"), &["c-d", "a-b"], || wait_until("the report counts", || !down()
            .is_empty())),
        Ok(3)
    );
    assert_eq!(down(), ["a-b"]);
}

#[test]
fn the_real_agent_connects_with_its_certificate() {
    let secured = Secured::start();
    let mut agent = std::process::Command::new(program("fastreroute-agent"));
    agent
        .args(["--bridge=none", "--switch=a", "--server", &secured.controller.server])
        .env("RUST_LOG", "error");
    agent
        .arg("--ovs-rundir")
        .arg(secured.authority.path())
        .arg("--tls")
        .arg(issue(secured.authority.path(), &["agent", "a"]));
    let (_agent, viewer) = (
        KillOnDrop(agent.spawn().unwrap()),
        Client::dial(&secured.as_role(&["viewer", "v"])).unwrap(),
    );
    wait_until("the agent connects", || viewer.topology().unwrap().agents == ["a"]);
}

#[test]
fn listening_beyond_loopback_needs_tls_or_the_flag() {
    let mut command = std::process::Command::new(program("sidestep-controller"));
    assert!(
        Run(command.args(["--listen", "0.0.0.0:0"]).output().unwrap())
            .error()
            .contains("use --tls, or else --insecure")
    );
}

#[test]
#[ignore = "needs curl"]
fn the_page_and_the_metrics_are_under_the_same_rules() {
    let secured = Secured::start();
    let [viewer, agent] = ["viewer", "agent"]
        .map(|role| issue(secured.authority.path(), &[role, "a"]).display().to_string());
    for path in ["/", "/api/state", "/metrics"] {
        let (url, authority) =
            (format!("{}{path}", secured.controller.server), format!("{viewer}/ca.pem"));
        let as_role = |folder| {
            curl(&[
                &url,
                "--cacert",
                &authority,
                "--cert",
                &format!("{folder}/cert.pem"),
                "--key",
                &format!("{folder}/key.pem"),
            ])
        };
        assert!(
            as_role(&viewer).ends_with("\n200") && as_role(&agent).ends_with("\n403"),
            "{path}"
        );
        assert_eq!(curl(&[&url, "--cacert", &authority]), "\n000", "{path}");
    }
}

#[test]
#[ignore = "needs curl"]
fn sighup_loads_new_certificates_unless_they_are_invalid_and_their_expiry_is_a_metric() {
    let [old, new] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let folders = |authority: &Path, days: &str| {
        [&["controller", "127.0.0.1"], &["agent", "0"], &["operator", "noc"]]
            .map(|party| issue(authority, &[&party[..], &["--days", days]].concat()))
    };
    let [own, agent_s, old_operator] = folders(old.path(), "10");
    let [next_own, next_agent_s, new_operator] = folders(new.path(), "100");
    let copy = |from: &Path, to: &Path, names: &[&str]| {
        names.iter().for_each(|name| _ = std::fs::copy(from.join(name), to.join(name)).unwrap());
    };
    let listen = format!("127.0.0.1:{}", free_port());
    let mut command = Controller::command(&["--topology=cost239", "--listen", &listen, "--tls"]);
    let controller = Logged::spawn(command.arg(&own).env("RUST_LOG", "info"));
    controller.await_log("listening on");
    let dial = |tls: &Path| {
        Client::dial(&Servers { server: vec![listen.clone()], tls: Some(tls.into()) }).unwrap()
    };
    // The days are rounded to the nearest ten.
    let days_left = |metrics: String| {
        let line =
            metrics.lines().find(|line| line.contains("seconds{certificate=\"own\"}")).unwrap();
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        ((line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() - now) / 86_400.0 / 10.0).round()
            * 10.0
    };
    let scrape = |tls: &Path| {
        let [ca, cert, key] =
            ["ca", "cert", "key"].map(|name| format!("{}/{name}.pem", tls.display()));
        curl(&[
            "--cacert",
            &ca,
            "--cert",
            &cert,
            "--key",
            &key,
            &format!("https://{listen}/metrics"),
        ])
    };
    let open = dial(&old_operator);
    open.topology().unwrap();

    copy(&next_own, &own, &["ca.pem", "cert.pem"]);
    controller.process.signal(Signal::SIGHUP);
    controller.await_log("key.pem is not the key of cert.pem");
    assert_eq!(days_left(scrape(&old_operator)), 10.0);
    copy(&next_own, &own, &["key.pem"]);
    controller.process.signal(Signal::SIGHUP);
    controller.await_log("read again");
    assert_eq!(days_left(scrape(&new_operator)), 100.0);
    assert!(dial(&old_operator).topology().is_err() && open.topology().is_ok());

    let metrics = format!("127.0.0.1:{}", free_port());
    let mut agent = std::process::Command::new(program("fastreroute-agent"));
    agent.args(["--bridge=none", "--switch=0", "--server", &listen, "--metrics-listen", &metrics]);
    let agent = Logged::spawn(agent.arg("--ovs-rundir").arg(old.path()).arg("--tls").arg(&agent_s));
    agent.await_log("no controller");
    copy(&next_agent_s, &agent_s, &["ca.pem", "cert.pem", "key.pem"]);
    agent.process.signal(Signal::SIGHUP);
    agent.until("the agent connects", || open.topology().unwrap().agents == ["0"]);
    assert_eq!(days_left(curl(&[&format!("http://{metrics}/metrics")])), 100.0);
}

#[test]
fn an_agent_announces_only_its_own_switch_and_may_not_ask_what_is_found() {
    let secured = Secured::start();
    let agent = secured.as_role(&["agent", "a"]);
    assert_eq!(Client::dial(&agent).unwrap().discover(1).unwrap_err().code, Code::PermissionDenied);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let said =
        ["a", "b"].map(|switch| v1::Neighbourhood { switch: switch.into(), ..Default::default() });
    let end = runtime.block_on(async {
        let channel = agent.endpoints().unwrap()[0].connect_lazy();
        let mut client = v1::discovery_client::DiscoveryClient::new(channel);
        let orders = client.announce(tokio_stream::iter(said)).await.unwrap().into_inner();
        orders.filter_map(Result::err).next().await.unwrap()
    });
    assert_eq!(end.message(), "the agent of a may not speak for this switch");
}
