from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.urls import path
from standardwebhooks import Webhook, WebhookVerificationError


def receive(request: HttpRequest) -> HttpResponse:
    try:
        event = Webhook(settings.WEBHOOK_SECRET).verify(request.body, dict(request.headers))
    except WebhookVerificationError:
        return HttpResponse(status=401)
    # An event can arrive twice. A real receiver would skip a `webhook-id` that it has handled.
    print("verified", event["type"], event["subject"], flush=True)
    return HttpResponse(status=204)


urlpatterns = [path("hooks", receive)]
