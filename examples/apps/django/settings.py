import os

import dj_database_url

DATABASES = {"default": dj_database_url.config()}  # from DATABASE_URL
INSTALLED_APPS = ["orders"]
ROOT_URLCONF = "orders.urls"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
SECRET_KEY = "only for this example"
ALLOWED_HOSTS = ["localhost", "127.0.0.1", "billing"]
WEBHOOK_SECRET = os.environ.get("WEBHOOK_SECRET", "")
