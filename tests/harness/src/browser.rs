//! A headless Chromium, driven over WebDriver.

use std::process::Command;

use anyhow::ensure;
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{Api, Process, Scratch, eventually, free_port};

pub struct Browser {
    http: reqwest::Client,
    session: String,
    _driver: Process,
    _scratch: Scratch,
}

impl Browser {
    pub const ENTER: &str = "\u{e007}";
    pub const TAB: &str = "\u{e004}";
    /// Control-A, so that what is typed next replaces all.
    pub const SELECT_ALL: &str = "\u{e009}a\u{e000}";

    pub async fn start() -> Self {
        let (scratch, Api { port, url, http }) = (Scratch::create(), Api::at(free_port()));
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}")).env("HOME", scratch.path("")).env("TMPDIR", scratch.path(""));
        let driver = Process::spawn(&mut command, &scratch.path("chromedriver.log"));
        eventually(async || http.get(format!("{url}/status")).send().await).await;

        let mut flags = vec![
            "--headless",
            "--window-size=1280,900",
            "--disable-dev-shm-usage",
            // With a pipe, the browser ends when the driver does.
            "--remote-debugging-pipe",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "WARNING"}});
        let mut browser = Self { http, session: format!("{url}/session"), _driver: driver, _scratch: scratch };
        let session =
            browser.call("", json!({"capabilities": {"alwaysMatch": wanted}})).await.expect("Chromium starts");
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap_or_default());
        browser
    }

    async fn call(&self, path: &str, body: Value) -> anyhow::Result<Value> {
        let response = self.http.post(format!("{}{path}", self.session)).json(&body).send().await?;
        let (status, mut answer) = (response.status(), response.json::<Value>().await?);
        ensure!(status.is_success(), "{}", answer["value"]["message"]);
        Ok(answer["value"].take())
    }

    pub async fn open(&self, url: &str) {
        self.call("/url", json!({"url": url})).await.expect("the page loads");
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        let script = json!({"script": format!("return {expression}"), "args": []});
        self.call("/execute/sync", script).await.expect("the script runs")
    }

    /// The visible text of all that a CSS selector finds.
    pub async fn texts(&self, selector: &str) -> Vec<String> {
        let expression = format!("[...document.querySelectorAll({})].map(it => it.innerText)", json!(selector));
        serde_json::from_value(self.evaluate(&expression).await).expect("elements have text")
    }

    /// Waits until an element that a CSS selector finds has the text.
    pub async fn shows(&self, selector: &str, text: &str) {
        eventually(async || match self.texts(selector).await.iter().any(|found| found.contains(text)) {
            true => Ok(()),
            false => Err(format!("{text:?} in {selector}; the page has:\n{}", self.texts("body").await.concat())),
        })
        .await;
    }

    async fn act(&self, xpath: &str, action: &str, body: Value) {
        eventually(async || {
            let found = self.call("/element", json!({"using": "xpath", "value": xpath})).await?;
            let id = found.as_object().and_then(|found| found.values().next()?.as_str()).unwrap_or_default();
            self.call(&format!("/element/{id}/{action}"), body.clone()).await
        })
        .await;
    }

    /// Clicks the last link, button or box whose label starts so. An open dialog is last.
    pub async fn click(&self, label: &str) {
        let controls = "//*[self::a or self::button or self::input or self::summary]";
        let xpath =
            format!("({controls}[starts-with(normalize-space(), '{label}') or @aria-label = '{label}'])[last()]");
        self.act(&xpath, "click", json!({})).await;
    }

    /// Types into the field of that name or id.
    pub async fn type_in(&self, field: &str, keys: &str) {
        self.act(&format!("//*[@name = '{field}' or @id = '{field}']"), "value", json!({"text": keys})).await;
    }

    /// Presses a key, wherever the focus is.
    pub async fn press(&self, key: &str) {
        let strokes = ["keyDown", "keyUp"].map(|type_| json!({"type": type_, "value": key}));
        let actions = json!({"actions": [{"type": "key", "id": "keyboard", "actions": strokes}]});
        self.call("/actions", actions).await.expect("the key is pressed");
    }

    /// Makes the page's first frame the one that later calls act on.
    pub async fn enter_frame(&self) {
        eventually(async || self.call("/frame", json!({"id": 0})).await).await;
    }

    pub async fn leave_frame(&self) {
        self.call("/frame/parent", json!({})).await.expect("a frame has a parent");
    }

    /// Calls Chromium's DevTools protocol.
    async fn devtools(&self, command: &str, parameters: Value) -> Value {
        let call = self.call("/goog/cdp/execute", json!({"cmd": command, "params": parameters}));
        call.await.expect("Chromium knows the command")
    }

    /// Sets the size of the page in CSS pixels, and whether the user prefers dark colours.
    pub async fn emulate(&self, (width, height): (u32, u32), is_dark: bool) {
        let size = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", size).await;
        let scheme = json!({"name": "prefers-color-scheme", "value": if is_dark { "dark" } else { "light" }});
        self.devtools("Emulation.setEmulatedMedia", json!({"features": [scheme]})).await;
    }

    /// Returns a picture of the page, as a PNG.
    pub async fn screenshot(&self) -> Vec<u8> {
        let picture = self.devtools("Page.captureScreenshot", json!({})).await;
        BASE64_STANDARD.decode(picture["data"].as_str().unwrap_or_default()).expect("the picture is in base64")
    }

    /// Takes the errors and warnings that the browser's console has had.
    pub async fn complaints(&self) -> Vec<String> {
        let log = self.call("/se/log", json!({"type": "browser"})).await.expect("the log can be read");
        log.as_array().into_iter().flatten().map(|entry| entry["message"].to_string()).collect()
    }
}
