//! Tests that the controller connects to a real PostgreSQL server by libpq's conventions.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tonic::Code;

use crate::harness::*;

const PASSWORD: &str = "hunter2 :@/?'x";
const QUOTED: &str = r"'hunter2 :@/?\'x'";
const ESCAPED: &str = "hunter2%20%3A%40%2F%3F%27x";

/// Starts a server with a user `app`, who needs a password, and a user `certified`, who needs a
/// certificate.
fn guarded() -> Postgres {
    let mut database = Postgres::start();
    let password = PASSWORD.replace('\'', "''");
    database
        .connect()
        .batch_execute(&format!(
            "CREATE ROLE app LOGIN PASSWORD '{password}'; GRANT CREATE ON SCHEMA public TO app;
             CREATE ROLE certified LOGIN IN ROLE app; CREATE ROLE wary LOGIN IN ROLE app"
        ))
        .unwrap();
    let rules = "host all test all trust\nhostssl all certified all cert\nhostssl all wary all trust\n\
                 host all app all scram-sha-256\nlocal all app scram-sha-256\n";
    fs::write(database.folder().join("data/pg_hba.conf"), rules).unwrap();
    database.restart(&["--ssl_ca_file=../ca.pem"]);
    let state = format!("host=127.0.0.1 port={} dbname=postgres user=app", database.port);
    let first =
        Controller::with_topology(SQUARE, &["--state", &format!("{state} password={QUOTED}")]);
    embed(&first.client, point_to_point("n", "a", "b", "bandwidth: 1M"));
    database
}

/// Exports the state with only these environment variables. Checks that no output shows the
/// password, and that no folder is created.
fn export(state: &str, variables: &[(&str, &str)]) -> Result<(), String> {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(program("sidestep"));
    command.env_clear().env("HOME", folder.path()).envs(variables.iter().copied());
    command.current_dir(folder.path()).args(["export", "backup", "--state", state]);
    let output = command.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(!said.contains("hunter"), "{said}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), usize::from(output.status.success()));
    if said == "networks copied: 1\n" { Ok(()) } else { Err(said) }
}

fn assert_refused(state: &str, words: &str) {
    let error = export(state, &[]).expect_err(state);
    assert!(error.contains(words), "{state}: {error}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_and_a_password_are_found_wherever_libpq_would_look() {
    let database = guarded();
    let (port, dead, folder) = (database.port, free_port(), database.folder().display());
    let base = format!("host=127.0.0.1 port={port} dbname=postgres user=app");
    for state in [
        format!("postgresql://app:{ESCAPED}@127.0.0.1:{port}/postgres?application_name=x"),
        format!("postgres://app:{PASSWORD}@127.0.0.1:{port}/postgres"),
        format!("postgres:///postgres?host={folder}&port={port}&user=app&password={ESCAPED}"),
        format!("postgres://app:{ESCAPED}@127.0.0.1:{dead},127.0.0.1:{port}/postgres"),
        format!("{base} host=127.0.0.1,localhost port={dead},{port} password = {QUOTED}"),
        format!("{base} host=elsewhere.invalid hostaddr=127.0.0.1 password={QUOTED}"),
        format!("{base} password={QUOTED} channel_binding=require target_session_attrs=primary"),
    ] {
        assert_eq!(export(&state, &[]), Ok(()), "{state}");
    }
    let passfile =
        file(&format!("*:*:*:other:no\n127.0.0.1:{port}:*:app:{}\n", PASSWORD.replace(':', r"\:")));
    let services = file(&format!("[other]\nport=1\n[ours]\n{}\n", base.replace(' ', "\n")));
    let [passfile_path, services] =
        [&passfile, &services].map(|file| file.path().to_str().unwrap());
    let port = port.to_string();
    let all = [
        ("PGHOST", "127.0.0.1"),
        ("PGPORT", &port),
        ("PGUSER", "app"),
        ("PGDATABASE", "postgres"),
        ("PGPASSWORD", PASSWORD),
    ];
    assert_eq!(export("postgres://", &all), Ok(()));
    assert_eq!(export(&base, &[("PGPASSFILE", passfile_path), ("PGPORT", "1")]), Ok(()));
    assert_eq!(
        export(&format!("service=ours passfile={passfile_path}"), &[("PGSERVICEFILE", services)]),
        Ok(())
    );

    fs::set_permissions(passfile_path, fs::Permissions::from_mode(0o644)).unwrap();
    assert_refused(&format!("{base} passfile={passfile_path}"), "chmod 600");
    assert_refused(&format!("{base} password=hunter3"), "password authentication failed");
    assert_refused(&format!("{base} password=hunter2 hunter3"), "in single quotes");
    assert_refused(&format!("{base} port={dead} password=hunter2"), "cannot reach PostgreSQL");
    assert_refused("postgres:/app:hunter2@localhost", "give a folder");
    let error = Run(Controller::command(&["--state", &format!("{base} password=hunter3")])
        .output()
        .unwrap())
    .error();
    assert!(
        error.contains("password authentication failed") && !error.contains("hunter"),
        "{error}"
    );
}

#[test]
fn no_mistake_in_the_settings_shows_a_password() {
    let config = file("listen = '127.0.0.1:0'\nstate = \"password=hunter2");
    let unquoted = ["--state", "host=a", "password=hunter2"];
    for (args, words) in [
        (&unquoted[..], "unexpected argument"),
        (&["--config", config.path().to_str().unwrap()], "line 2"),
    ] {
        let said = String::from_utf8(Controller::command(args).output().unwrap().stderr).unwrap();
        assert!(said.contains(words) && !said.contains("hunter"), "{said}");
    }
}

#[test]
fn a_state_folder_that_is_named_like_a_connection_string_opens() {
    let (folder, state) = (tempfile::tempdir().unwrap(), "host=a password=hunter2");
    let first =
        Controller::with_topology(SQUARE, &["--state", folder.path().join("x").to_str().unwrap()]);
    let network = embed(&first.client, point_to_point("n", "a", "b", "bandwidth: 1M"));
    drop(first);
    fs::rename(folder.path().join("x"), folder.path().join(state)).unwrap();
    let mut command = Controller::command(&["--state", state]);
    let controller = Controller::spawn(command.current_dir(folder.path()));
    assert_eq!(controller.client.networks().unwrap(), [network]);
    let error =
        Run(Controller::command(&["--state", state]).current_dir(folder.path()).output().unwrap())
            .error();
    assert!(error.contains("the folder of --state") && !error.contains("hunter"), "{error}");
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn each_sslmode_checks_what_libpq_s_does() {
    let mut database = guarded();
    let folder = database.folder().to_str().unwrap().to_owned();
    let base = format!("host=127.0.0.1 port={} dbname=postgres user=wary", database.port);
    let with = |settings: &str| format!("{base} {}", settings.replace('~', &folder));
    sidestep(&["certs", "operator", "certified", "--dir", &folder]).text();
    sidestep(&["certs", "operator", "x", "--dir", &format!("{folder}/other")]).text();
    for settings in [
        "",
        "sslmode=allow",
        "sslmode=require",
        "sslmode=verify-ca sslrootcert=~/ca.pem host=localhost",
        "sslmode=verify-full sslrootcert=~/ca.pem",
        "user=certified sslcert=~/operator-certified/cert.pem sslkey=~/operator-certified/key.pem",
    ] {
        assert_eq!(export(&with(settings), &[]), Ok(()), "{settings}");
    }
    let system = [("SSL_CERT_FILE", database.authority.to_str().unwrap())];
    assert_eq!(export(&with("sslrootcert=system"), &system), Ok(()));
    for (settings, words) in [
        ("sslmode=disable", "no encryption"),
        ("sslmode=verify-full", "give sslrootcert"),
        ("sslmode=verify-full sslrootcert=~/ca.pem host=localhost", "not valid for name"),
        ("sslmode=verify-ca sslrootcert=~/other/ca.pem", "invalid peer certificate"),
        ("sslmode=require sslrootcert=~/other/ca.pem", "invalid peer certificate"),
        ("sslrootcert=system", "invalid peer certificate"),
        ("sslmode=verify", "must be one of"),
        ("user=certified", "certificate"),
    ] {
        assert_refused(&with(settings), words);
    }

    // The script makes the two kinds of certificate that PostgreSQL's manual describes.
    let script = "
        new='openssl req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1'
        $new -x509 -subj /CN=localhost -keyout self.key -out self.crt
        $new -x509 -subj /CN=root -keyout root.key -out root.crt
        $new -subj /CN=localhost -keyout signed.key | openssl x509 -req -CA root.crt -CAkey root.key -out signed.crt";
    Run(Command::new("sh").current_dir(&folder).args(["-euc", script]).output().unwrap()).text();
    for (name, root, version) in [("self", "self", "TLSv1.3"), ("signed", "root", "TLSv1.2")] {
        database.restart(&[
            &format!("--ssl_cert_file=../{name}.crt"),
            &format!("--ssl_key_file=../{name}.key"),
            &format!("--ssl_max_protocol_version={version}"),
        ]);
        let verified = format!("sslmode=verify-full sslrootcert=~/{root}.crt");
        assert_eq!(export(&with(&format!("{verified} host=localhost")), &[]), Ok(()), "{name}");
        assert_refused(&with(&verified), "invalid peer certificate");
        assert_refused(&with("sslmode=verify-ca sslrootcert=~/ca.pem"), "invalid peer certificate");
    }
    database.restart(&["--ssl=off"]);
    assert_eq!(export(&with("user=test"), &[]), Ok(()));
    assert_refused(&with("user=test sslmode=require"), "does not support TLS");
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn behind_pgbouncer_and_lax_defaults_commits_are_synchronous_and_a_standby_takes_over() {
    let database = guarded();
    let mut sql = database.connect();
    // A deferred trigger runs as the transaction commits.
    sql.batch_execute(
        "ALTER ROLE app SET synchronous_commit = off;
         ALTER ROLE app SET default_transaction_isolation = serializable;
         CREATE TABLE commits (setting text); GRANT INSERT ON commits TO app;
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN INSERT INTO commits VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER note AFTER INSERT OR UPDATE ON sidestep_records
             INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()",
    )
    .unwrap();
    let (_pooler, port) = database.pgbouncer("app", PASSWORD);
    let state = format!("postgres://app:{ESCAPED}@127.0.0.1:{port}/postgres");
    let leader = Controller::start(&["--state", &state]);
    wait_until("the controller leads", || leader.client.networks().is_ok());
    let standby = Controller::start(&["--state", &state]);
    (0..50).for_each(|n| {
        _ = embed(&leader.client, point_to_point(&format!("n{n}"), "a", "b", "bandwidth: 1M"))
    });
    drop(leader);
    wait_until("the standby leads", || standby.client.networks().is_ok_and(|all| all.len() == 51));
    embed(&standby.client, point_to_point("last", "a", "b", "bandwidth: 1M"));

    let settings = sql.query("SELECT DISTINCT setting FROM commits", &[]).unwrap();
    assert_eq!(settings.iter().map(|row| row.get(0)).collect::<Vec<&str>>(), ["on"]);
    let wrong =
        Run(Controller::command(&["--state", &state.replace("hunter2", "x")]).output().unwrap());
    assert!(wrong.error().contains("authentication failed"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_controller_waits_for_a_late_database_and_passes_over_one_that_is_read_only() {
    let (mut replica, mut primary) = (Postgres::start(), Postgres::start());
    fs::write(replica.folder().join("data/standby.signal"), "").unwrap();
    replica.restart(&[]);
    primary.stop();
    let state = format!(
        "host=127.0.0.1,127.0.0.1 port={},{} user=test dbname=postgres",
        replica.port, primary.port
    );
    let controller = Controller::start(&["--state", &state, "--topology", "cost239"]);
    assert_eq!(controller.client.networks().unwrap_err().code, Code::Unavailable);
    primary.restart(&[]);
    wait_until("the controller leads", || controller.client.networks().is_ok());
    embed(&controller.client, point_to_point("n", "0", "1", "bandwidth: 1M"));
    assert_eq!(export(&primary.url, &[]), Ok(()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_keeps_one_connection_and_a_leader_outlives_the_loss_of_its_idle_one() {
    let database = Postgres::start();
    let named = |name| format!("{}?application_name={name}", database.url);
    let leader = Controller::with_topology(SQUARE, &["--state", &named("leader")]);
    let _standby = Controller::start(&["--state", &named("standby")]);
    let mut sql = database.connect();
    let mut seen = std::collections::BTreeSet::new();
    wait_until("the standby has read the lease ten times", || {
        let looks = "SELECT pid, query_start::text FROM pg_stat_activity
            WHERE application_name = 'standby' AND query = 'COMMIT'";
        let rows = sql.query(looks, &[]).unwrap();
        seen.extend(rows.iter().map(|row| (row.get::<_, i32>(0), row.get::<_, String>(1))));
        seen.len() >= 10
    });
    assert_eq!(seen.first().unwrap().0, seen.last().unwrap().0);

    let end = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
        WHERE application_name = 'leader' AND query = 'COMMIT'";
    // The writer of the history may be idle too.
    assert!(sql.execute(end, &[]).unwrap() >= 1);
    embed(&leader.client, point_to_point("n", "a", "b", "bandwidth: 1M"));
}
