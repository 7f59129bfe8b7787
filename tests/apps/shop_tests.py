"""A project's tests, for Django's runner. `$OTHER_URL` names another region."""

import os

import psycopg
from django.contrib.auth.models import User
from django.db import IntegrityError, connection, transaction
from django.test import TestCase, TransactionTestCase, tag
from shop.models import Order, Product


def elsewhere(sql):
    with psycopg.connect(os.environ["OTHER_URL"], dbname=connection.settings_dict["NAME"]) as other:
        return other.execute(sql).fetchall()


class RolledBack(TestCase):
    @classmethod
    def setUpTestData(cls):
        cls.desk = Product.objects.create(name="desk", stock=2)

    def test_the_last_one_is_sold_once(self):
        sold = [self.client.post("/default/buy/desk/ann").json()["sold"] for _ in range(3)]
        self.assertEqual((sold, Order.objects.count()), ([True, True, False], 2))
        self.assertEqual(elsewhere("select count(*) from shop_order"), [(0,)])

    def test_a_name_is_unique(self):
        with self.assertRaises(IntegrityError):
            Product.objects.create(name="desk")

    def test_a_foreign_key_is_checked_late(self):
        order = Order.objects.create(user_id=404, product=self.desk)
        with self.assertRaises(IntegrityError), transaction.atomic():
            connection.check_constraints()
        order.delete()


class Flushed(TransactionTestCase):
    reset_sequences = True

    @tag("dense")
    def test_ids_count_from_one(self):
        self.assertEqual([User.objects.create(username=name).pk for name in ("ann", "bob")], [1, 2])
        self.assertEqual(elsewhere("select id, username from auth_user order by id"), [(1, "ann"), (2, "bob")])

    def test_the_first_id_is_one(self):
        self.assertEqual(User.objects.create(username="cyd").pk, 1)
        self.assertEqual(elsewhere("update auth_user set is_staff = true returning id"), [(1,)])
        self.assertTrue(User.objects.get().is_staff)
