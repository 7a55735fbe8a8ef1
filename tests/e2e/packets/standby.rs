//! Two controllers on one PostgreSQL.

use std::pin::Pin;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use nix::sys::signal::Signal;
use sidestep_client::Client;
use sidestep_lab::Daemon;
use sidestep_program::Servers;
use sidestep_proto::v1::{self, Status, southbound_server};
use tokio_stream::Stream;
use tonic::{Code, Request, Response, Streaming};

use crate::harness::*;

/// Runs `fail` on the leader under traffic and requests, and then `after` with the standby leading.
fn take_over(fail: impl FnOnce(&Testbed), after: impl FnOnce(&Testbed, &Controller)) {
    let Some(database) = Postgres::start() else { return };
    let address =
        std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let Some(bed) = Testbed::up(SQUARE, |options| {
        options.controller_args.push(format!("--state={}", database.url));
        options.standbys.push(address.clone());
    }) else {
        return;
    };
    let standby = Controller::start(&[
        "--state",
        &database.url,
        "--state-ca",
        database.authority.to_str().unwrap(),
        "--listen",
        &address,
    ]);
    assert_eq!(standby.client.networks().unwrap_err().code, Code::Unavailable);
    let either =
        Client::dial(&Servers { server: vec![bed.server(), standby.server.clone()], tls: None })
            .unwrap();
    let (network, _) = bed.install(wire("n", "b", "d", "bandwidth: 10M"));
    let (template, acknowledged, goal) =
        (wire("m", "a", "c", "bandwidth: 1k"), AtomicU64::new(0), AtomicU64::new(2000));

    bed.lossless(&network, || {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for n in (0..).take_while(|&n| n < goal.load(Ordering::SeqCst)) {
                    embed(&either, v1::NetworkSpec { name: format!("m{n}"), ..template.clone() });
                    acknowledged.store(n + 1, Ordering::SeqCst);
                }
            });
            wait_until("requests are flowing", || acknowledged.load(Ordering::SeqCst) >= 10);
            goal.store(acknowledged.load(Ordering::SeqCst) + 50, Ordering::SeqCst);
            fail(&bed);
            let failed_at = Instant::now();
            wait_until("the standby serves", || standby.client.network("n").is_ok());
            println!("the standby served after {:.1?}", failed_at.elapsed());
        });
        assert_eq!(
            standby.client.networks().unwrap().len() as u64,
            1 + acknowledged.load(Ordering::SeqCst)
        );
        assert_eq!(await_status(&standby.client, "n", Status::Protected).links, network.links);
        after(&bed, &standby);
    });
}

#[test]
fn when_the_leader_is_killed_the_standby_serves_with_no_network_and_no_packet_lost() {
    take_over(
        |bed| bed.kill(Daemon::Controller).unwrap(),
        |bed, _| {
            bed.start(Daemon::Controller).unwrap();
            wait_until("the old leader stands by", || {
                bed.client.networks().is_err_and(|error| error.message.contains("is a standby"))
            });
        },
    );
}

#[test]
fn a_leader_that_is_frozen_and_resumed_writes_nothing_and_stands_by() {
    take_over(
        |bed| bed.signal(Daemon::Controller, Signal::SIGSTOP),
        |bed, standby| {
            bed.signal(Daemon::Controller, Signal::SIGCONT);
            assert_eq!(bed.client.release("n").unwrap_err().code, Code::Unavailable);
            wait_until("it knows", || {
                bed.log(Daemon::Controller).unwrap().contains("the lease is lost")
            });
            // It can lead again, and with all that the other did meanwhile.
            let networks = standby.client.networks().unwrap().len();
            standby.process.signal(Signal::SIGTERM);
            await_status(&bed.client, "n", Status::Protected);
            assert_eq!(bed.client.networks().unwrap().len(), networks);
        },
    );
}

#[test]
fn the_store_refuses_a_leader_that_does_not_yet_know_that_it_is_deposed() {
    let Some(database) = Postgres::start() else { return };
    let (leader, mut sql) =
        (Controller::with_topology(SQUARE, &["--state", &database.url]), database.connect());
    let spec = wire("late", "a", "b", "bandwidth: 1M");
    // Its write waits at the row while another takes the lease, so only the store can stop it.
    let mut takeover = sql.transaction().unwrap();
    takeover
        .batch_execute("UPDATE sidestep_leader SET epoch = epoch + 1, until = 'infinity'")
        .unwrap();
    std::thread::scope(|scope| {
        let write = scope.spawn(|| leader.client.embed(request([spec])));
        let waiting =
            "SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE '%unnest%'";
        wait_until("the write waits", || {
            !database.connect().query(waiting, &[]).unwrap().is_empty()
        });
        takeover.commit().unwrap();
        assert_eq!(write.join().unwrap().unwrap_err().code, Code::Unavailable);
    });
    assert!(
        sql.query("SELECT FROM sidestep_records WHERE key LIKE 'network/%'", &[])
            .unwrap()
            .is_empty()
    );
}

/// Sends one update and hangs up, as epoch 5 the first time and as epoch 4 after.
#[derive(Default)]
struct Fading(AtomicU64);

#[tonic::async_trait]
impl southbound_server::Southbound for Fading {
    type SyncStream = Pin<Box<dyn Stream<Item = tonic::Result<v1::StateUpdate>> + Send>>;

    async fn sync(
        &self,
        _: Request<Streaming<v1::SwitchMessage>>,
    ) -> tonic::Result<Response<Self::SyncStream>> {
        let leader = Some(v1::Leader {
            cluster: 1,
            epoch: if self.0.fetch_add(1, Ordering::SeqCst) == 0 { 5 } else { 4 },
        });
        Ok(Response::new(Box::pin(tokio_stream::once(Ok(v1::StateUpdate {
            whole: true,
            leader,
            ..Default::default()
        })))))
    }
}

#[test]
fn an_agent_refuses_a_deposed_leader() {
    let ((_runtime, server), log) = (serve_southbound(Fading::default()), file(""));
    let mut agent = Command::new(sidestep_lab::program("fastreroute-agent"));
    agent
        .args([
            "--bridge=none",
            "--switch=a",
            "--server",
            &server,
            "--server",
            &server,
            "--ovs-rundir",
        ])
        .arg(log.path());
    let _agent = Killed(agent.stderr(Stdio::from(log.reopen().unwrap())).spawn().unwrap());
    let said = || std::fs::read_to_string(log.path()).unwrap();
    wait_until("it refuses", || said().contains("refused the deposed leader of epoch 4"));
    assert_eq!(said().matches("connected to the controller").count(), 1);
}
