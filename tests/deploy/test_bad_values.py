"""Bad values are refused, and the error names the value."""

import unittest

from helm_python.errors import HelmError

from chart import Release

EXTERNAL = {"mode": "external", "database": {"host": "pg.example.com"}}
CASES = [
    ({"image": {"repository": ""}}, "image.repository: no image is published"),
    ({"regions": {}}, "regions: list every region"),
    ({"region": "sa"}, 'region: "sa" is not one of regions: ap, eu, us'),
    ({"bootstrapRegion": ""}, 'bootstrapRegion: "" is not one of regions'),
    ({"regions": {"eu": "a:1", "us": "a:1"}}, "regions: two have the same address"),
    ({"regions": {"eu": "a:1", "us": "no-port"}}, "/regions/us"),
    ({"regions": {"eu": "a:1", "us": "b:1", "a,b": "c:1"}}, "'a,b'"),
    ({"regions": {name: f"{name}:1" for name in ["eu", "us", "c", "d", "e", "f"]}}, "/regions"),
    ({"mode": "proxy"}, "'bundled', 'external', 'witness', 'embedded'"),
    ({"mode": "witness", "region": "eu"}, "bootstrapRegion: it must have a database"),
    ({"mode": "external"}, "database.host: needed"),
    ({"database": {"host": "pg.example.com"}}, "set mode=external"),
    ({"tls": {"databaseSecret": "authority", "required": False}}, "set mode=external"),
    ({"mode": "external", "database": {"host": "me:secret@pg.example.com"}}, "/database/host"),
    ({"database": {"engine": "mariadb"}}, "'postgres', 'mysql'"),
    ({"database": {"engine": "mysql", "user": "app"}}, "database.user"),
    ({"database": {"engine": "redis", "user": "app"}}, "database.user"),
    ({"database": {"engine": "redis", "initSecret": "init"}}, "database.initSecret"),
    ({"tls": {"required": True}}, "tls.clientSecret: needed"),
    (EXTERNAL | {"tls": {"databaseSecret": "authority"}}, "name it, or set tls.required=false"),
    ({"secrets": {"cluster": {"name": ""}}}, "/secrets/cluster/name"),
    ({"settings": {"cluster_secret": "in the open"}}, "'cluster_secret' not allowed"),
    ({"settings": {"drain_seconds": 0}}, "/settings/drain_seconds"),
    ({"settings": {"verify_ignore": ["one, two"]}}, "/settings/verify_ignore/0"),
    ({"settings": {"placement_off": ["all"]}}, "/settings/placement_off/0"),
    ({"replicas": 2}, "'replicas' not allowed"),
    ({"storage": {"accessMode": "ReadWriteMany"}}, "/storage/accessMode"),
    ({"storage": {"size": "10GB"}}, "/storage/size"),
    ({"peerService": {"nodePort": 30000}}, "peerService.type: nodePort"),
    ({"clientService": {"loadBalancerSourceRanges": ["192.0.2.0/24"]}}, "clientService.type: loadBalancerClass"),
    ({"fullnameOverride": "a" * 53}, "give up to 52"),
]


class BadValues(unittest.TestCase):
    def fault(self, *arguments, **keywords):
        with self.assertRaises(HelmError) as caught:
            Release(*arguments, **keywords)
        return str(caught.exception)

    def test_each_is_named(self):
        for values, words in CASES:
            with self.subTest(values):
                self.assertIn(words, self.fault(values))

    def test_no_values_lists_all_that_is_missing(self):
        self.assertRegex(self.fault(least={}), r"image\.repository: .*\n  regions: ")

    def test_a_release_whose_name_no_service_can_have(self):
        self.assertIn('fullnameOverride: "1.eu-rowhome"', self.fault(name="1.eu"))
