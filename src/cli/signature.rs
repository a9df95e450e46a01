//! Implements `outboxd sign` and `outboxd verify`, which make and check webhook signatures offline.

use std::{
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, anyhow, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderName, HeaderValue};
use outboxd::{Scheme, SignatureError, Signer};
use secrecy::{ExposeSecret, SecretString};

use super::client::{CommandError, input, output::print};
use crate::{ingest::cloudevents, render::batch, resources::Span};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum SchemeName {
    StandardWebhooks,
    S3Orchestrator,
    Sloppy,
    Zero,
    Docstore,
    /// Described by --signature-header and the flags after it
    Custom,
}

impl SchemeName {
    /// Returns the predefined scheme of this name, or `None` for `Custom`, which is built from flags.
    fn built_in(self) -> Option<Scheme> {
        match self {
            Self::StandardWebhooks => Some(Scheme::standard_webhooks()),
            Self::S3Orchestrator => Some(Scheme::s3_orchestrator()),
            Self::Sloppy => Some(Scheme::sloppy()),
            Self::Zero => Some(Scheme::zero()),
            Self::Docstore => Some(Scheme::docstore()),
            Self::Custom => None,
        }
    }
}

#[derive(clap::Args)]
struct Common {
    /// A file with the body, byte for byte; - is standard input
    #[arg(default_value = "-")]
    body: PathBuf,

    /// How the request is signed [default: custom with --signature-header; else for sign standard-webhooks, and for
    /// verify what the headers show]
    #[arg(long, ignore_case = true)]
    scheme: Option<SchemeName>,

    /// A secret; give several during a rotation, the current one first
    #[arg(long, env = "OUTBOXD_SECRET", hide_env_values = true)]
    secret: Vec<SecretString>,

    /// A file with one; a newline at its end is ignored
    #[arg(long, value_name = "FILE")]
    secret_file: Vec<PathBuf>,

    /// The header that carries a custom signature
    #[arg(long, value_name = "NAME", required_if_eq("scheme", "custom"))]
    signature_header: Option<HeaderName>,

    /// Text before it, such as sha256=
    #[arg(long, requires = "signature_header")]
    prefix: Option<HeaderValue>,

    /// It is in base64, and not in hex
    #[arg(long, requires = "signature_header")]
    base64: bool,

    /// It covers the Unix seconds in this header, a dot, and the body
    #[arg(long, value_name = "NAME", requires = "signature_header")]
    timestamp_header: Option<HeaderName>,
}

#[derive(clap::Args)]
pub struct SignArgs {
    #[command(flatten)]
    common: Common,

    /// The webhook-id, for Standard Webhooks [default: a new one]
    #[arg(long)]
    id: Option<String>,

    /// Unix seconds [default: now]
    #[arg(long, value_name = "SECONDS")]
    timestamp: Option<u32>,
}

#[derive(clap::Args)]
pub struct VerifyArgs {
    #[command(flatten)]
    common: Common,

    /// A header of the request
    #[arg(long, short = 'H', value_name = "NAME: VALUE", required_unless_present = "headers")]
    header: Vec<String>,

    /// A file with one on each line, as `sign` prints them
    #[arg(long, value_name = "FILE")]
    headers: Option<PathBuf>,

    /// How far from now the timestamp may be
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    tolerance: Span,
}

impl Common {
    fn scheme(&self, default: SchemeName) -> anyhow::Result<Scheme> {
        let Some(header) = &self.signature_header else {
            return self.scheme.unwrap_or(default).built_in().context("--scheme custom needs --signature-header");
        };
        ensure!(self.scheme.is_none_or(|name| name == SchemeName::Custom), "--signature-header is for --scheme custom");
        let scheme = Scheme::custom(header.clone(), self.prefix.clone().unwrap_or(HeaderValue::from_static("")));
        let scheme = if self.base64 { scheme.base64() } else { scheme };
        Ok(self.timestamp_header.clone().into_iter().fold(scheme, Scheme::timestamp))
    }

    fn secrets(&self) -> anyhow::Result<Vec<Vec<u8>>> {
        let mut secrets: Vec<Vec<u8>> = self.secret.iter().map(|secret| secret.expose_secret().into()).collect();
        for path in &self.secret_file {
            let secret = input::read_bytes(path)?;
            let line = secret.strip_suffix(b"\r\n").or(secret.strip_suffix(b"\n"));
            secrets.push(line.unwrap_or(&secret).to_vec());
        }
        ensure!(!secrets.is_empty(), "give the secret in OUTBOXD_SECRET, or with --secret-file or --secret");
        Ok(secrets)
    }
}

pub fn sign(SignArgs { common, id, timestamp }: SignArgs) -> anyhow::Result<()> {
    let signer = Signer::new(common.scheme(SchemeName::StandardWebhooks)?, common.secrets()?)?;
    let id = id.unwrap_or_else(|| format!("msg_{}", cloudevents::new_id().replace('-', "")));
    let time = timestamp.map_or_else(SystemTime::now, |seconds| UNIX_EPOCH + Duration::from_secs(seconds.into()));
    for (name, value) in &signer.sign(&id, time, &input::read_bytes(&common.body)?)? {
        print(&format!("{name}: {}", String::from_utf8_lossy(value.as_bytes())));
    }
    Ok(())
}

pub fn verify(args: VerifyArgs) -> anyhow::Result<()> {
    let is_stdin = |path: &Path| path == "-";
    ensure!(
        !(is_stdin(&args.common.body) && args.headers.as_deref().is_some_and(is_stdin)),
        "the headers and the body cannot both come from standard input"
    );
    let file = args.headers.as_deref().map(input::read_text).transpose()?.unwrap_or_default();
    let mut headers: HeaderMap = file.lines().filter_map(parse_header).collect();
    for line in &args.header {
        headers.extend([parse_header(line).ok_or_else(|| anyhow!("write a header as -H 'NAME: VALUE'"))?]);
    }
    // A scheme is detected by its signature header, which is the first of the scheme's headers.
    let detected_scheme = <SchemeName as clap::ValueEnum>::value_variants().iter().copied().find(|name| {
        name.built_in().is_some_and(|scheme| scheme.headers().next().is_some_and(|header| headers.contains_key(header)))
    });
    let request = Request {
        scheme: args.common.scheme(detected_scheme.unwrap_or(SchemeName::StandardWebhooks))?,
        secrets: args.common.secrets()?,
        body: input::read_bytes(&args.common.body)?,
        headers,
    };
    let signer = Signer::new(request.scheme.clone(), &request.secrets)?.tolerance(args.tolerance.0);
    if let Err(error) = signer.verify(&request.headers, &request.body, SystemTime::now()) {
        bail!(CommandError::CheckFailed(format!("{error}: {}", request.diagnose(&error, detected_scheme.is_some()))));
    }
    let batch = batch::cloudevents_in(&request.headers, &request.body);
    let of_batch = batch.map(|events| format!(", for the whole batch of {}", events.len())).unwrap_or_default();
    print(&format!("the signature is valid{of_batch}"));
    Ok(())
}

/// Parses a `NAME: VALUE` line, ignoring the `>` or `<` that `curl -v` puts before it. Returns `None` for a line that
/// is not a header, such as a request line.
fn parse_header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.trim_matches([' ', '\t', '<', '>']).parse().ok()?, value.trim().parse().ok()?))
}

struct Request {
    scheme: Scheme,
    secrets: Vec<Vec<u8>>,
    headers: HeaderMap,
    body: Vec<u8>,
}

/// A description for the user, and a function that undoes one accidental change to a body or a secret. The function
/// returns `None` if it does not apply.
type Correction = (&'static str, fn(&[u8]) -> Option<Vec<u8>>);

/// Corrections for the accidental changes that are commonly made to a body before it is verified.
const BODY_CORRECTIONS: [Correction; 5] = [
    ("without the white space at the end of the body", |body| Some(body.trim_ascii_end().to_vec())),
    ("with a newline at the end of the body", |body| Some([body, b"\n"].concat())),
    ("without the byte order mark before the body", |body| body.strip_prefix("\u{feff}".as_bytes()).map(Vec::from)),
    ("with LF for each CRLF in the body", |body| Some(str::from_utf8(body).ok()?.replace("\r\n", "\n").into())),
    ("with the JSON compact, so something has reformatted the body", |body| {
        serde_json::to_vec(&serde_json::from_slice::<serde_json::Value>(body).ok()?).ok()
    }),
];
/// Corrections for the common mistakes in copying a secret.
const SECRET_CORRECTIONS: [Correction; 5] = [
    ("without the white space around the secret", |secret| Some(secret.trim_ascii().to_vec())),
    ("with a newline at the end of the secret", |secret| Some([secret, b"\n"].concat())),
    ("with the secret decoded from base64, in which kubectl shows it", |secret| BASE64_STANDARD.decode(secret).ok()),
    ("with the secret encoded in base64", |secret| Some(BASE64_STANDARD.encode(secret).into())),
    ("without whsec_ before the secret", |secret| secret.strip_prefix(b"whsec_").map(Vec::from)),
];

impl Request {
    /// Returns advice on a failed verification. For a mismatch, it tries each correction of the body and of the secret,
    /// and reports the first that makes the signature match.
    fn diagnose(&self, error: &SignatureError, is_scheme_detected: bool) -> String {
        let matches = |secret: &[u8], body: &[u8]| {
            Signer::new(self.scheme.clone(), [secret])
                .and_then(|signer| signer.tolerance(Duration::MAX).verify(&self.headers, body, UNIX_EPOCH))
                .is_ok()
        };
        let correction = self.secrets.iter().find_map(|secret| {
            let body_fixes =
                BODY_CORRECTIONS.iter().filter(|(_, change)| change(&self.body).is_some_and(|it| matches(secret, &it)));
            let secret_fixes = SECRET_CORRECTIONS
                .iter()
                .filter(|(_, change)| change(secret).is_some_and(|it| matches(&it, &self.body)));
            body_fixes.chain(secret_fixes).next()
        });
        let is_signature_header = |name| self.scheme.headers().next() == Some(name);
        match (error, correction) {
            (SignatureError::Mismatch, Some((cure, _))) => format!("it would match {cure}"),
            (SignatureError::Mismatch, None) => {
                "the secret is another, or the body or a signed header is not as it was sent".to_owned()
            }
            (SignatureError::Stale(_), _) => {
                "the signature itself is right; check the clocks, or raise --tolerance".to_owned()
            }
            (SignatureError::MissingHeader(name), _) if is_signature_header(name) && is_scheme_detected => {
                "the headers are those of another scheme; leave out --scheme".to_owned()
            }
            (SignatureError::MalformedHeader(name), _) => {
                let sample =
                    Signer::new(self.scheme.clone(), ["c2FtcGxl"]).and_then(|it| it.sign("", SystemTime::now(), b""));
                let sample = sample.ok().and_then(|headers| Some(headers.get(name)?.to_str().ok()?.to_owned()));
                format!("it should look like {}", sample.unwrap_or_default())
            }
            _ => format!(
                "the scheme needs {}",
                self.scheme.headers().map(HeaderName::as_str).collect::<Vec<_>>().join(", ")
            ),
        }
    }
}
