import json

from django.db import connection, models, transaction


class Order(models.Model):
    total = models.PositiveIntegerField()


def publish(type_: str, data: object, subject: str) -> None:
    with connection.cursor() as cursor:
        cursor.execute("SELECT outbox.publish('shop', %s, %s, subject => %s)", [type_, json.dumps(data), subject])


def place_order(total: int) -> Order:
    with transaction.atomic():
        order: Order = Order.objects.create(total=total)
        publish("order.created", {"id": order.id, "total": total}, f"orders/{order.id}")
    return order
