//! A MinIO server with one bucket, whose notifications go to one webhook.

use std::process::Command;

use crate::{Process, Scratch, eventually, free_port, output_of};

pub struct Minio {
    _process: Process,
    url: String,
    password: String,
    _scratch: Scratch,
}

const NOTIFICATIONS: &str = "<NotificationConfiguration><QueueConfiguration>\
    <Queue>arn:minio:sqs::OUTBOXD:webhook</Queue><Event>s3:ObjectCreated:*</Event><Event>s3:ObjectRemoved:*</Event>\
    </QueueConfiguration></NotificationConfiguration>";

impl Minio {
    pub async fn start(bucket: &str, webhook: &str, token: &str) -> Self {
        let (scratch, password) = (Scratch::create(), format!("{:032x}", rand::random::<u128>()));
        let address = format!("127.0.0.1:{}", free_port());
        let mut server = Command::new("minio");
        server.args(["server", "--quiet", "--address", &address]).arg(scratch.path("data"));
        server.env("HOME", scratch.path("")).envs([
            ("MINIO_ROOT_USER", "admin"),
            ("MINIO_ROOT_PASSWORD", &password),
            ("MINIO_BROWSER", "off"),
            ("MINIO_UPDATE", "off"),
            ("MINIO_NOTIFY_WEBHOOK_ENABLE_OUTBOXD", "on"),
            ("MINIO_NOTIFY_WEBHOOK_ENDPOINT_OUTBOXD", webhook),
            ("MINIO_NOTIFY_WEBHOOK_AUTH_TOKEN_OUTBOXD", token),
        ]);
        server.env("MINIO_NOTIFY_WEBHOOK_QUEUE_DIR_OUTBOXD", scratch.path("queue"));
        let process = Process::spawn(&mut server, &scratch.path("minio.log"));
        let minio = Self { _process: process, url: format!("http://{address}/{bucket}"), password, _scratch: scratch };
        eventually(async || minio.request("PUT", "", "")).await;
        eventually(async || minio.request("PUT", "?notification=", NOTIFICATIONS)).await;
        minio
    }

    /// A signed S3 request for a percent-encoded path below the bucket.
    pub fn request(&self, method: &str, path: &str, body: &str) -> anyhow::Result<String> {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--show-error", "--fail", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
        curl.args(["--user", &format!("admin:{}", self.password), "--request", method, "--data-raw", body]);
        output_of(curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", &format!("{}{path}", self.url)]))
    }
}
