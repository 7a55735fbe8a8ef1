//! Runs the programs as a user would.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};

use sidestep_client::Client;
use sidestep_lab::program;

pub(crate) fn example(name: &str) -> String {
    format!("{}/../examples/{name}", env!("CARGO_MANIFEST_DIR"))
}

pub(crate) struct Run(pub Output);

pub(crate) fn sidestep(args: &[&str]) -> Run {
    Run(Command::new(program("sidestep")).args(args).output().unwrap())
}

impl Run {
    pub(crate) fn text(self) -> String {
        assert!(self.0.status.success(), "{}", String::from_utf8_lossy(&self.0.stderr));
        String::from_utf8(self.0.stdout).unwrap()
    }

    pub(crate) fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// The message of a run that failed in an orderly way.
    pub(crate) fn error(self) -> String {
        let message = String::from_utf8(self.0.stderr).unwrap();
        assert_eq!(self.0.status.code(), Some(1), "{message}");
        message
    }
}

/// A controller with no switches, killed when dropped.
pub(crate) struct Controller {
    pub process: Child,
    pub server: String,
    pub client: Client,
}

impl Controller {
    pub(crate) fn command(args: &[&str]) -> Command {
        let mut command = Command::new(program("sidestep-controller"));
        command.args(["--listen", "127.0.0.1:0"]).args(args).env("RUST_LOG", "error");
        command
    }

    pub(crate) fn start(args: &[&str]) -> Self {
        let mut process = Self::command(args).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.as_mut().unwrap()).lines();
        let server =
            lines.find_map(|line| Some(line.unwrap().strip_prefix("listening on ")?.to_owned()));
        let server = server.expect("the controller listens");
        Self { client: Client::new(&server).unwrap(), server, process }
    }

    pub(crate) fn with_topology(yaml: &str, args: &[&str]) -> Self {
        Self::start(&[&["--topology", super::file(yaml).path().to_str().unwrap()], args].concat())
    }

    pub(crate) fn sidestep(&self, args: &[&str]) -> Run {
        sidestep(&[&["--server", &self.server], args].concat())
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
