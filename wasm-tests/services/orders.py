"""An order service on Django REST framework, with the framework's default parsers and routes.

Usage: python orders.py PORT
"""

import sys

import django
from django.conf import settings

settings.configure(
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="only-for-tests",
    REST_FRAMEWORK={
        "DEFAULT_AUTHENTICATION_CLASSES": [],
        "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
        "UNAUTHENTICATED_USER": None,
    },
)
django.setup()

# The framework reads its settings on import.
from django.core.servers.basehttp import run
from django.core.wsgi import get_wsgi_application
from django.urls import include, path
from rest_framework import exceptions, routers, serializers, viewsets
from rest_framework.request import Request
from rest_framework.response import Response

Order = dict[str, str]

ORDERS: dict[str, Order] = {}


class OrderSerializer(serializers.Serializer[Order]):
    id = serializers.CharField()
    name = serializers.CharField(required=False)


class OrderViewSet(viewsets.ViewSet):
    def list(self, request: Request, format: str | None = None) -> Response:
        return Response(list(ORDERS.values()))

    def create(self, request: Request, format: str | None = None) -> Response:
        order = OrderSerializer(data=request.data)
        order.is_valid(raise_exception=True)
        ORDERS[order.validated_data["id"]] = dict(order.validated_data)
        return Response(order.validated_data, status=201)

    def retrieve(self, request: Request, pk: str, format: str | None = None) -> Response:
        if pk not in ORDERS:
            raise exceptions.NotFound
        return Response(ORDERS[pk])


router = routers.DefaultRouter(trailing_slash=False)
router.register("orders", OrderViewSet, basename="order")
urlpatterns = [path("api/", include(router.urls))]

if __name__ == "__main__":
    run("127.0.0.1", int(sys.argv[1]), get_wsgi_application(), threading=True)
