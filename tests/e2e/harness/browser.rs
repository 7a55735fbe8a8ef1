//! Headless Chromium, driven over WebDriver, and plain HTTP by curl.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::{Killed, can_run};

/// The body, and then the status code on a line of its own.
pub(crate) fn curl(args: &[&str]) -> String {
    let output = Command::new("curl")
        .args(["--silent", "--noproxy", "*", "--max-time", "60", "--write-out", "\n%{http_code}"])
        .args(args)
        .output();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

pub(crate) struct Browser {
    session: String,
    _driver: Killed,
}

impl Browser {
    pub(crate) fn open(url: &str) -> Option<Self> {
        let installed = Command::new("chromedriver")
            .arg("--version")
            .output()
            .is_ok_and(|output| output.status.success());
        if !can_run("Chromium and chromedriver", installed) {
            return None;
        }
        let mut driver = Killed(
            Command::new("chromedriver").arg("--port=0").stdout(Stdio::piped()).spawn().unwrap(),
        );
        let mut lines = BufReader::new(driver.0.stdout.as_mut().unwrap()).lines();
        let port = lines.find_map(|line| {
            Some(
                line.unwrap()
                    .split_once("successfully on port ")?
                    .1
                    .trim_end_matches('.')
                    .to_owned(),
            )
        });
        let mut browser = Self {
            session: format!("http://127.0.0.1:{}/session", port.unwrap()),
            _driver: driver,
        };
        let args = [
            "--headless",
            "--no-sandbox",
            "--window-size=1400,900",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let wanted = json!({ "alwaysMatch": { "goog:chromeOptions": { "args": args } } });
        let session = browser.post("", json!({ "capabilities": wanted }));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({ "url": url }));
        Some(browser)
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let answer = curl(&["--data", &body.to_string(), &format!("{}{path}", self.session)]);
        let body = answer.strip_suffix("\n200").expect(&answer);
        serde_json::from_str::<Value>(body).unwrap()["value"].take()
    }

    pub(crate) fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    pub(crate) fn await_text(&self, selector: &str, text: &str) {
        let read =
            || self.evaluate(&format!("document.querySelector({selector:?})?.textContent ?? ''"));
        let shown = sidestep_lab::wait_until(text, || Ok(read().as_str().unwrap().contains(text)));
        assert!(shown.is_ok(), "{selector} shows {}, not {text}", read());
    }

    /// A real click, at the middle of the element.
    pub(crate) fn click(&self, selector: &str) {
        let middle = self.evaluate(&format!(
            "(b => [b.x + b.width / 2, b.y + b.height / 2].map(Math.round))\
             (document.querySelector({selector:?}).getBoundingClientRect())"
        ));
        let steps = json!([
            { "type": "pointerMove", "x": middle[0], "y": middle[1] },
            { "type": "pointerDown", "button": 0 },
            { "type": "pointerUp", "button": 0 },
        ]);
        self.post(
            "/actions",
            json!({ "actions": [{ "type": "pointer", "id": "mouse", "actions": steps }] }),
        );
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        curl(&["--request", "DELETE", &self.session]);
    }
}
