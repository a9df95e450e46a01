from pathlib import Path

from django.db import migrations, models

# Written by `outboxd migrate --print`.
OUTBOX = Path(__file__).with_name("outbox.sql").read_text()


class Migration(migrations.Migration):
    initial = True
    operations = (
        migrations.RunSQL([OUTBOX], reverse_sql=migrations.RunSQL.noop),
        migrations.CreateModel(
            "Order",
            [
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("total", models.PositiveIntegerField()),
            ],
        ),
    )
