//! Creates a span for each delivery attempt, which continues the trace that the event was published in.

use std::{collections::HashMap, time::Duration};

use anyhow::{Context as _, anyhow};
use http::{HeaderMap, HeaderName};
use opentelemetry::{
    Context, KeyValue,
    propagation::TextMapPropagator,
    trace::{SpanKind, Status, TraceContextExt, Tracer, TracerProvider},
};
use opentelemetry_otlp::{SpanExporter, WithHttpConfig};
use opentelemetry_sdk::{
    Resource,
    propagation::TraceContextPropagator,
    trace::{SdkTracer, SdkTracerProvider},
};
use rustls::pki_types::PrivateKeyDer;

use crate::{
    event::Event,
    resources::Identity,
    tls::{self, Trust},
};

/// The W3C Trace Context fields. They have the same names as CloudEvents extensions and as HTTP headers.
const TRACE_CONTEXT_FIELDS: [&str; 2] = ["traceparent", "tracestate"];

/// Exports spans by OTLP over HTTP when the standard `OTEL_EXPORTER_OTLP_*` environment variables name a collector.
pub struct Traces(Option<(SdkTracerProvider, SdkTracer)>);

impl Traces {
    /// Must be called outside the async runtime, since the exporter blocks.
    pub fn from_env() -> anyhow::Result<Self> {
        let is = |name, word| variable(name).is_some_and(|value| value.trim().eq_ignore_ascii_case(word));
        if exporter_setting("ENDPOINT").is_none()
            || is("OTEL_SDK_DISABLED", "true")
            || is("OTEL_TRACES_EXPORTER", "none")
        {
            return Ok(Self(None));
        }
        let resource = Resource::builder();
        let resource =
            if variable("OTEL_SERVICE_NAME").is_some() { resource } else { resource.with_service_name("outboxd") };
        let exporter = SpanExporter::builder().with_http();
        let exporter =
            client_with_certificates()?.into_iter().fold(exporter, WithHttpConfig::with_http_client).build()?;
        let provider =
            SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter).build();
        let tracer = provider.tracer("outboxd");
        Ok(Self(Some((provider, tracer))))
    }

    /// Exports the remaining spans and shuts the exporter down. Call it once, before the process exits.
    pub fn flush(&self) {
        if let Some(Err(error)) = self.0.as_ref().map(|(provider, _)| provider.shutdown()) {
            tracing::warn!(%error, "could not export the last spans");
        }
    }

    /// Starts the span of one attempt, and returns it with the headers that propagate it. With no collector configured,
    /// the headers pass on the event's own trace context.
    pub fn attempt(&self, subscription: &Identity, event: &Event, number: i32) -> (Span, HeaderMap) {
        if self.0.is_none() && event.extension(TRACE_CONTEXT_FIELDS[0]).is_none() {
            return (Span(None), HeaderMap::new());
        }
        let propagator = TraceContextPropagator::new();
        let carrier: HashMap<String, String> = TRACE_CONTEXT_FIELDS
            .iter()
            .filter_map(|field| Some(((*field).to_owned(), event.extension(field)?.to_owned())))
            .collect();
        let mut context = propagator.extract_with_context(&Context::new(), &carrier);
        if let Some((_, tracer)) = &self.0 {
            let span = tracer.span_builder("deliver").with_kind(SpanKind::Client).with_attributes([
                KeyValue::new("k8s.namespace.name", subscription.namespace.clone()),
                KeyValue::new("outboxd.subscription", subscription.reference()),
                KeyValue::new("outboxd.attempt", i64::from(number)),
                KeyValue::new("cloudevents.event_id", event.id.clone()),
                KeyValue::new("cloudevents.event_type", event.type_.clone()),
            ]);
            context = context.with_span(span.start_with_context(tracer, &context));
        }
        let mut carrier = HashMap::new();
        propagator.inject_context(&context, &mut carrier);
        let header = |field| {
            Some((
                HeaderName::from_static(field),
                carrier.remove(field).filter(|value| !value.is_empty())?.try_into().ok()?,
            ))
        };
        (Span(Some(context)), TRACE_CONTEXT_FIELDS.into_iter().filter_map(header).collect())
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn exporter_setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// Returns a client for the standard variables that name certificates, if any is set. The exporter does not read those.
fn client_with_certificates() -> anyhow::Result<Option<reqwest::blocking::Client>> {
    let [ca, certificate, key] = ["CERTIFICATE", "CLIENT_CERTIFICATE", "CLIENT_KEY"].map(|name| {
        exporter_setting(name).map(|path| std::fs::read(&path).map_err(|error| anyhow!("{name}: {path}: {error}")))
    });
    let identity = match (certificate.transpose()?, key.transpose()?) {
        (None, None) if ca.is_none() => return Ok(None),
        (None, None) => None,
        (certificate, key) => {
            let chain = certificate.and_then(|file| tls::read_pem(&file));
            let key = key.and_then(|file| tls::read_pem::<PrivateKeyDer>(&file)?.into_iter().next());
            let (chain, key) = chain.zip(key).context("CLIENT_CERTIFICATE and CLIENT_KEY must both name PEM files")?;
            Some(tls::identity(chain, key).map_err(|error| anyhow!("CLIENT_KEY {error}"))?)
        }
    };
    let trust = ca.transpose()?.map(|file| Trust::of_pem(&file).context("CERTIFICATE names no PEM certificate"));
    let tls = tls::client_config(trust.transpose()?.unwrap_or_else(Trust::system), identity);
    let timeout = exporter_setting("TIMEOUT").and_then(|millis| millis.parse().ok()).unwrap_or(10_000);
    let client = reqwest::blocking::Client::builder().timeout(Duration::from_millis(timeout));
    Ok(Some(client.tls_backend_preconfigured(tls).build()?))
}

/// The span of one attempt, which ends when it is dropped.
pub struct Span(Option<Context>);

impl Span {
    /// Ends the span with the reply's HTTP status, if there was a reply. An empty `error` means success.
    pub fn end(self, status: Option<u16>, error: &str) {
        let Some(span) = self.0.as_ref().map(Context::span) else { return };
        span.set_attributes(status.map(|status| KeyValue::new("http.response.status_code", i64::from(status))));
        if !error.is_empty() {
            span.set_status(Status::error(error.to_owned()));
        }
    }
}
