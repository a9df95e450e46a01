//! Connects to a dispatcher through the Kubernetes API. It uses a port-forward, because the API server's service proxy
//! would strip the caller's token.

use k8s_openapi::api::core::v1::Pod;
use kube::{Api, ResourceExt, api::ListParams};
use tokio::net::{TcpListener, TcpStream};

use super::{CommandError, kube_call};

const DISPATCHER_SELECTOR: &str = "app.kubernetes.io/name=outboxd,app.kubernetes.io/component=dispatcher";
const PORT_NAME: &str = "api";
/// The Helm chart puts this annotation and the next on the dispatcher pods.
const SCHEME_ANNOTATION: &str = "outboxd.dev/api-scheme";
const SERVICE_ACCOUNT_ANNOTATION: &str = "outboxd.dev/cli-service-account";

pub struct Tunnel {
    pub url: url::Url,
    /// The ServiceAccount that the chart provides for the command line, as `NAMESPACE/NAME`.
    pub service_account: Option<String>,
}

/// Returns the pod's API port, or `None` if the pod has none, is not ready or is being deleted.
fn api_port_if_ready(pod: &Pod) -> Option<u16> {
    let is_ready = pod
        .status
        .as_ref()?
        .conditions
        .as_ref()?
        .iter()
        .any(|condition| condition.type_ == "Ready" && condition.status == "True");
    let mut ports = pod.spec.as_ref()?.containers.iter().flat_map(|container| container.ports.iter().flatten());
    let port = ports.find(|port| port.name.as_deref() == Some(PORT_NAME))?.container_port.try_into().ok();
    port.filter(|_| is_ready && pod.metadata.deletion_timestamp.is_none())
}

async fn list_dispatchers(pods: &Api<Pod>) -> Result<Vec<Pod>, CommandError> {
    Ok(kube_call(pods.list(&ListParams::default().labels(DISPATCHER_SELECTOR))).await?.items)
}

async fn ready_pod(pods: &Api<Pod>) -> Result<(Pod, u16), CommandError> {
    let ready =
        list_dispatchers(pods).await?.into_iter().find_map(|pod| api_port_if_ready(&pod).map(|port| (pod, port)));
    ready.ok_or_else(|| {
        CommandError::Unavailable(
            "no dispatcher pod with the API is ready; look at the pods of the install namespace".to_owned(),
        )
    })
}

/// Finds the namespace that outboxd is installed in, trying `outboxd` first. Anyone can give a pod the dispatcher's
/// labels, and the user's token is sent to that pod. So a pod in any other namespace counts only if its ServiceAccount
/// may create TokenReviews, which only an admin can have granted.
async fn find_install(client: &kube::Client) -> Result<String, CommandError> {
    use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec};
    let in_default_namespace = list_dispatchers(&Api::namespaced(client.clone(), "outboxd")).await;
    if in_default_namespace.as_ref().is_ok_and(|pods| !pods.is_empty()) {
        return Ok("outboxd".to_owned());
    }
    let Ok(in_all_namespaces) = list_dispatchers(&Api::all(client.clone())).await else {
        return in_default_namespace.map(|_| "outboxd".to_owned());
    };
    let mut installs = Vec::new();
    for pod in in_all_namespaces {
        let (namespace, account) = (
            pod.namespace().unwrap_or_default(),
            pod.spec.and_then(|spec| spec.service_account_name).unwrap_or_default(),
        );
        let [group, resource, verb] =
            ["authentication.k8s.io", "tokenreviews", "create"].map(|word| Some(word.to_owned()));
        let resource_attributes = Some(ResourceAttributes { group, resource, verb, ..Default::default() });
        let spec = SubjectAccessReviewSpec {
            user: Some(format!("system:serviceaccount:{namespace}:{account}")),
            resource_attributes,
            ..Default::default()
        };
        let review = kube_call(
            Api::all(client.clone()).create(&Default::default(), &SubjectAccessReview { spec, ..Default::default() }),
        )
        .await;
        if review.is_ok_and(|review| review.status.is_some_and(|status| status.allowed))
            && !installs.contains(&namespace)
        {
            installs.push(namespace);
        }
    }
    match &installs[..] {
        [only] => Ok(only.clone()),
        [] => Err(CommandError::Unavailable(
            "found no dispatcher pod; say where outboxd is with --install-namespace, or give --server".to_owned(),
        )),
        _ => Err(CommandError::Refused(format!(
            "outboxd is installed in {}; choose with --install-namespace",
            installs.join(" and ")
        ))),
    }
}

/// Opens a loopback port that stays open until the process exits. Each connection to it is forwarded to a dispatcher
/// pod that is ready at that moment.
pub async fn open(client: kube::Client, install_namespace: Option<String>) -> anyhow::Result<Tunnel> {
    let add_permission_hint = |failure| match failure {
        CommandError::NotAllowed(why) => CommandError::NotAllowed(format!(
            "{why}. Ask an admin to bind you to the Role outboxd-connect, or give --server"
        )),
        other => other,
    };
    let namespace = match install_namespace {
        Some(namespace) => namespace,
        None => find_install(&client).await.map_err(add_permission_hint)?,
    };
    let pods = Api::<Pod>::namespaced(client, &namespace);
    let (pod, _) = ready_pod(&pods).await.map_err(add_permission_hint)?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let scheme =
        if pod.annotations().get(SCHEME_ANNOTATION).is_some_and(|scheme| scheme == "https") { "https" } else { "http" };
    let url = format!("{scheme}://{}", listener.local_addr()?).parse()?;
    tokio::spawn(async move {
        while let Ok((local, _)) = listener.accept().await {
            let pods = pods.clone();
            tokio::spawn(async move {
                forward(&pods, local).await.inspect_err(|error| eprintln!("the port-forward failed: {error}"))
            });
        }
    });
    Ok(Tunnel {
        url,
        service_account: pod.annotations().get(SERVICE_ACCOUNT_ANNOTATION).map(|name| format!("{namespace}/{name}")),
    })
}

async fn forward(pods: &Api<Pod>, mut local: TcpStream) -> Result<(), CommandError> {
    let (pod, port) = ready_pod(pods).await?;
    let mut forwarder = kube_call(pods.portforward(&pod.name_any(), &[port])).await?;
    if let Some(mut remote) = forwarder.take_stream(port) {
        tokio::io::copy_bidirectional(&mut local, &mut remote).await.ok();
    }
    Ok(())
}
