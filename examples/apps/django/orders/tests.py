import json

from django.db import connection, transaction
from django.test import TransactionTestCase

from .models import place_order


def published():
    with connection.cursor() as cursor:
        cursor.execute("SELECT type, data FROM outbox.published ORDER BY number")
        return [(type_, json.loads(data)) for type_, data in cursor.fetchall()]


class OrderTests(TransactionTestCase):
    # A plain TestCase rolls each test back with its events, and needs no such step.
    def setUp(self):
        with connection.cursor() as cursor:
            cursor.execute("SELECT outbox.clear_events()")

    def test_an_order_is_published(self):
        order = place_order(120)
        self.assertEqual(published(), [("order.created", {"id": order.id, "total": 120})])

    def test_an_order_that_is_rolled_back_is_not(self):
        with transaction.atomic():
            place_order(120)
            transaction.set_rollback(True)
        self.assertEqual(published(), [])
