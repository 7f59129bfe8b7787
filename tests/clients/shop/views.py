from django.contrib.auth.models import User
from django.db import transaction
from django.http import JsonResponse
from django.urls import path

from shop.models import Order, Product


def buy(request, region, name, username):
    user, _ = User.objects.using(region).get_or_create(username=username)
    with transaction.atomic(using=region):
        product = Product.objects.using(region).select_for_update().get(name=name)
        sold = product.stock > 0
        if sold:
            product.stock -= 1
            product.save()
            Order.objects.using(region).create(user=user, product=product, details={"region": region})
    return JsonResponse({"sold": sold})


urlpatterns = [path("<region>/buy/<name>/<username>", buy)]
