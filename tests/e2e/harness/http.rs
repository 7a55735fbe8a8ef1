//! A client of the HTTP API, which runs curl as a user's script would.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::Value;
use sidestep_program::Servers;

use super::{KillOnDrop, TIMEOUT, file, require};

pub(crate) struct Http {
    server: String,
    /// The arguments that curl gets with every request.
    args: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Answer {
    pub status: u16,
    pub body: String,
}

impl Http {
    pub(crate) fn new(server: &str) -> Self {
        Self { server: server.to_owned(), args: Vec::new() }
    }

    pub(crate) fn secured(servers: &Servers) -> Self {
        let folder = servers.tls.as_ref().unwrap().display();
        let args = [("--cacert", "ca"), ("--cert", "cert"), ("--key", "key")]
            .map(|(flag, name)| [flag.to_owned(), format!("{folder}/{name}.pem")]);
        Self { server: servers.server[0].clone(), args: args.concat() }
    }

    /// Returns a client that also sends these headers.
    pub(crate) fn with(&self, headers: &[&str]) -> Self {
        let mut args = self.args.clone();
        args.extend(headers.iter().flat_map(|header| ["--header", header]).map(str::to_owned));
        Self { server: self.server.clone(), args }
    }

    fn curl(&self, verb: &str, path: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--noproxy", "*", "--max-time", &TIMEOUT.as_secs().to_string()]);
        curl.args(&self.args).args(["--request", verb, &format!("{}{path}", self.server)]);
        curl
    }

    pub(crate) fn send(&self, verb: &str, path: &str, body: Option<&str>) -> Answer {
        let (mut curl, body) = (self.curl(verb, path), body.map(file));
        if let Some(body) = &body {
            curl.args(["--data-binary", &format!("@{}", body.path().display())]);
        }
        let output = curl.args(["--write-out", "\n%{http_code}"]).output();
        require("curl", output.is_ok());
        let output = String::from_utf8(output.unwrap().stdout).unwrap();
        let (body, status) = output.rsplit_once('\n').unwrap();
        Answer { status: status.parse().unwrap(), body: body.to_owned() }
    }

    pub(crate) fn get(&self, path: &str) -> Answer {
        self.send("GET", path, None)
    }

    pub(crate) fn put(&self, path: &str, body: &Value) -> Answer {
        self.send("PUT", path, Some(&body.to_string()))
    }

    pub(crate) fn rpc(&self, method: &str, body: &Value) -> Answer {
        self.send("POST", &format!("/v1/rpc/{method}"), Some(&body.to_string()))
    }

    /// Returns the status of a HEAD request, which does not wait for a stream to end.
    pub(crate) fn head(&self, path: &str) -> u16 {
        let args = [&self.args[..], &["--head".to_owned()]].concat();
        Self { server: self.server.clone(), args }.send("HEAD", path, None).status
    }

    /// Follows server-sent events, and gives the `id` and the `data` of each.
    pub(crate) fn events(&self, path: &str) -> impl Iterator<Item = (String, Value)> + use<> {
        let curl = self.curl("GET", path).arg("--no-buffer").stdout(Stdio::piped()).spawn();
        let mut curl = KillOnDrop(curl.unwrap());
        let mut lines = BufReader::new(curl.0.stdout.take().unwrap()).lines();
        std::iter::from_fn(move || {
            let _running = &curl;
            let mut field =
                |name| lines.find_map(|line| Some(line.unwrap().strip_prefix(name)?.to_owned()));
            Some((field("id: ")?, serde_json::from_str(&field("data: ")?).unwrap()))
        })
    }
}

impl Answer {
    /// Returns the JSON of a call that succeeded.
    #[track_caller]
    pub(crate) fn json(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    /// Returns the message of a call that failed with this status and this code.
    #[track_caller]
    pub(crate) fn error(self, status: u16, code: &str) -> String {
        let error: Value = serde_json::from_str(&self.body).expect(&self.body);
        assert_eq!((self.status, error["code"].as_str()), (status, Some(code)), "{error}");
        error["message"].as_str().unwrap().to_owned()
    }
}
