//! Creates a span for each delivery attempt, which continues the trace that the event was published in.

use std::collections::HashMap;

use http::{HeaderMap, HeaderName};
use opentelemetry::{
    Context, KeyValue,
    propagation::TextMapPropagator,
    trace::{SpanKind, Status, TraceContextExt, Tracer, TracerProvider},
};
use opentelemetry_otlp::{ExporterBuildError, SpanExporter};
use opentelemetry_sdk::{
    Resource,
    propagation::TraceContextPropagator,
    trace::{SdkTracer, SdkTracerProvider},
};

use crate::{event::Event, resources::Identity};

/// The W3C Trace Context fields. They have the same names as CloudEvents extensions and as HTTP headers.
const TRACE_CONTEXT_FIELDS: [&str; 2] = ["traceparent", "tracestate"];

/// Exports spans by OTLP over HTTP when the standard `OTEL_EXPORTER_OTLP_*` environment variables name a collector.
pub struct Traces(Option<(SdkTracerProvider, SdkTracer)>);

impl Traces {
    /// Must be called outside the async runtime, since the exporter blocks.
    pub fn from_env() -> Result<Self, ExporterBuildError> {
        let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
        if !is_set("OTEL_EXPORTER_OTLP_ENDPOINT") && !is_set("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") {
            return Ok(Self(None));
        }
        let resource = Resource::builder();
        let resource = if is_set("OTEL_SERVICE_NAME") { resource } else { resource.with_service_name("outboxd") };
        let exporter = SpanExporter::builder().with_http().build()?;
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
