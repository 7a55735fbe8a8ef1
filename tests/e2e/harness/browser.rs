//! Drives headless Chromium over WebDriver, and makes plain HTTP requests with curl.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::{KillOnDrop, require, require_program};

/// Runs curl, and returns the body followed by the status code on a line of its own.
pub(crate) fn curl(args: &[&str]) -> String {
    let output = Command::new("curl")
        .args(["--silent", "--noproxy", "*", "--max-time", "60", "--write-out", "\n%{http_code}"])
        .args(args)
        .output();
    require("curl", output.is_ok());
    String::from_utf8(output.unwrap().stdout).unwrap()
}

pub(crate) struct Browser {
    session: String,
    _driver: KillOnDrop,
    _home: tempfile::TempDir,
}

impl Browser {
    /// WebDriver's codes for two keys.
    pub(crate) const TAB: &str = "\u{e004}";
    pub(crate) const ENTER: &str = "\u{e007}";

    /// Opens a page. The name of a test that calls this starts with `in_a_browser_`, by which
    /// scripts/test skips it where there is no Chromium.
    pub(crate) fn open(url: &str) -> Self {
        Self::start(url, tempfile::tempdir().unwrap())
    }

    /// Opens a page with the client certificate in a folder that `sidestep certs` made.
    pub(crate) fn open_as(url: &str, certificate: &Path) -> Self {
        // Chromium finds its certificates in an NSS database in the home folder.
        const IMPORT: &str = r#"
            database=$HOME/.pki/nssdb && mkdir -p "$database" &&
            certutil -N -d "sql:$database" --empty-password &&
            certutil -A -d "sql:$database" -n authority -t C,, -i ca.pem &&
            openssl pkcs12 -export -in cert.pem -inkey key.pem -passout pass: -out "$HOME/own.p12" &&
            pk12util -d "sql:$database" -W '' -i "$HOME/own.p12"
        "#;
        let home = tempfile::tempdir().unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", IMPORT]).current_dir(certificate).env("HOME", home.path());
        let output = shell.output().unwrap();
        require("OpenSSL and the NSS tools", output.status.code() != Some(127));
        assert!(output.status.success(), "{output:?}");
        Self::start(url, home)
    }

    fn start(url: &str, home: tempfile::TempDir) -> Self {
        require_program("chromedriver");
        let mut command = Command::new("chromedriver");
        command.arg("--port=0").env("HOME", home.path()).stdout(Stdio::piped());
        let mut driver = KillOnDrop(command.spawn().unwrap());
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
            _home: home,
        };
        let args = [
            "--headless",
            "--no-sandbox",
            "--window-size=1400,900",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        // A headless browser cannot ask which certificate to use, so it is told to take any.
        let any = json!({ "https://127.0.0.1:*,*": { "setting": { "filters": [{}] } } });
        let prefs = json!({ "profile.content_settings.exceptions.auto_select_certificate": any });
        let options = json!({ "args": args, "prefs": prefs });
        let wanted = json!({ "alwaysMatch": { "goog:chromeOptions": options } });
        let session = browser.post("", json!({ "capabilities": wanted }));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({ "url": url }));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let answer = curl(&["--data", &body.to_string(), &format!("{}{path}", self.session)]);
        let body = answer.strip_suffix("\n200").expect(&answer);
        serde_json::from_str::<Value>(body).unwrap()["value"].take()
    }

    pub(crate) fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Goes to another view of the page, such as `link=a-b`.
    pub(crate) fn go(&self, address: &str) {
        self.evaluate(&format!("location.hash = {address:?}"));
    }

    pub(crate) fn text(&self, selector: &str) -> String {
        let read = format!("document.querySelector({selector:?})?.textContent ?? ''");
        self.evaluate(&read).as_str().unwrap().to_owned()
    }

    pub(crate) fn await_text(&self, selector: &str, text: &str) {
        let shown = sidestep_lab::wait_until(text, || Ok(self.text(selector).contains(text)));
        assert!(shown.is_ok(), "{selector} shows {:?}, not {text:?}", self.text(selector));
    }

    /// Returns whether the selector matches an element that is not hidden.
    pub(crate) fn shows(&self, selector: &str) -> bool {
        self.evaluate(&format!("document.querySelector({selector:?})?.checkVisibility()")) == true
    }

    pub(crate) fn await_shown(&self, selector: &str) {
        let shown = sidestep_lab::wait_until(selector, || Ok(self.shows(selector)));
        assert!(shown.is_ok(), "there is no {selector} in {:?}", self.text("body"));
    }

    /// Returns what is in the form's field with this name.
    pub(crate) fn value(&self, field: &str) -> Value {
        self.evaluate(&format!("document.querySelector('[name={field}]').value"))
    }

    /// Types over what is in the form's field with this name.
    pub(crate) fn fill(&self, field: &str, text: &str) {
        let selector = format!("[name={field}]");
        self.await_shown(&selector);
        self.evaluate(&format!(
            "(e => (e.focus(), e.select()))(document.querySelector({selector:?}))"
        ));
        self.press(text);
    }

    /// Presses one key after another, wherever the keyboard's focus is.
    pub(crate) fn press(&self, keys: &str) {
        let strokes = |key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let steps: Vec<_> = keys.chars().flat_map(strokes).collect();
        let keyboard = json!({ "type": "key", "id": "keyboard", "actions": steps });
        self.post("/actions", json!({ "actions": [keyboard] }));
    }

    /// Clicks the middle of an element with the pointer, as a user would.
    pub(crate) fn click(&self, selector: &str) {
        self.await_shown(selector);
        let middle = self.evaluate(&format!(
            "(e => {{ e.scrollIntoView({{ block: 'nearest' }}); const b = e.getClientRects()[0]; \
             return [b.x + b.width / 2, b.y + b.height / 2].map(Math.round) }})\
             (document.querySelector({selector:?}))"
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
