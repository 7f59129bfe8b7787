from django.contrib.auth.models import User
from django.db import models


class Product(models.Model):
    name = models.SlugField(unique=True)
    stock = models.PositiveIntegerField(default=0)


class Order(models.Model):
    user = models.ForeignKey(User, on_delete=models.CASCADE)
    product = models.ForeignKey(Product, on_delete=models.PROTECT)
    details = models.JSONField(default=dict)
