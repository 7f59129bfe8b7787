from django.db import migrations, models


def add_lamp(apps, editor):
    apps.get_model("shop", "Product").objects.using(editor.connection.alias).create(title="lamp")


class Migration(migrations.Migration):
    operations = (
        migrations.CreateModel(
            "Product",
            [
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("title", models.CharField(max_length=20)),
            ],
        ),
        migrations.RunPython(add_lamp, migrations.RunPython.noop),
        migrations.AddField("Product", "stock", models.PositiveIntegerField(default=10)),
    )
