<?php
// MediaWiki's settings: those that its installer wrote, on the server that $DATABASE_URL names.

require getenv('INSTALLED_SETTINGS');

$database = parse_url(getenv('DATABASE_URL'));
$wgDBserver = $wgDBtype === 'mysql' ? "{$database['host']}:{$database['port']}" : $database['host'];
$wgDBport = $database['port'];
$wgServer = getenv('SITE_URL') ?: $wgServer;

$wgPingback = false;
$wgEnableEmail = false;
$wgRateLimits = [];
$wgTmpDirectory = dirname(getenv('INSTALLED_SETTINGS'));
$wgDebugLogGroups['exception'] = $wgDebugLogGroups['DBError'] = "$wgTmpDirectory/errors.log";
$wgShowExceptionDetails = true;
