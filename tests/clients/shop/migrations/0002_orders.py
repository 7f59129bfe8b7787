from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = (("shop", "0001_products"), ("auth", "0012_alter_user_first_name_max_length"))
    operations = (
        migrations.RenameField("Product", "title", "name"),
        migrations.AlterField("Product", "name", models.SlugField(unique=True)),
        migrations.AlterField("Product", "stock", models.PositiveIntegerField(default=0)),
        migrations.CreateModel(
            "Order",
            [
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("user", models.ForeignKey("auth.User", on_delete=models.CASCADE)),
                ("product", models.ForeignKey("shop.Product", on_delete=models.PROTECT)),
                ("details", models.JSONField(default=dict)),
            ],
        ),
    )
