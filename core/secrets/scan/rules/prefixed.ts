/** A kind of token that is recognised by a fixed piece of text, whatever surrounds it. */
export interface PrefixedFormat {
  id: string;
  /** Case-sensitive, three characters or more. */
  prefixes: string[];
  /** What follows the prefix. Every repetition is bounded, which is what keeps the scan linear. */
  body: RegExp;
  /** What precedes the prefix, for the few tokens that carry their mark in the middle. */
  lead?: RegExp;
  /** The prefix also occurs in words and in base64, so the token must stand alone. */
  needsBoundary: boolean;
}

/** A prefix that nothing else uses: the token counts even when glued to other text, as in a database page. */
function distinct(id: string, prefixes: string, body: RegExp, lead?: RegExp): PrefixedFormat {
  return { id, prefixes: prefixes.split(" "), body, lead, needsBoundary: false };
}

function bounded(id: string, prefixes: string, body: RegExp, lead?: RegExp): PrefixedFormat {
  return { ...distinct(id, prefixes, body, lead), needsBoundary: true };
}

/** Ids are gitleaks' where it has the same kind. Among formats that share a prefix, the first to match wins. */
export const PREFIXED_FORMATS: PrefixedFormat[] = [
  // Model providers
  distinct("anthropic-admin-api-key", "sk-ant-admin", /\d\d-[\w-]{80,120}/),
  distinct("anthropic-api-key", "sk-ant-api", /\d\d-[\w-]{80,120}/),
  distinct("anthropic-oauth-token", "sk-ant-oat sk-ant-ort sk-ant-sid", /\d\d-[\w-]{80,120}/),
  distinct("openai-api-key", "sk-proj- sk-svcacct- sk-admin-", /[\w-]{20,80}T3BlbkFJ[\w-]{20,80}/),
  bounded("openai-api-key", "sk-", /[a-zA-Z0-9]{20}T3BlbkFJ[a-zA-Z0-9]{20}/),
  distinct("openrouter-api-key", "sk-or-v1-", /[a-f0-9]{64}/),
  bounded("groq-api-key", "gsk_", /[a-zA-Z0-9]{52}/),
  bounded("xai-api-key", "xai-", /[a-zA-Z0-9]{80}/),
  bounded("replicate-api-token", "r8_", /[a-zA-Z0-9]{37}/),
  bounded("huggingface-access-token", "hf_", /[a-zA-Z]{34}/),
  distinct("huggingface-organization-api-token", "api_org_", /[a-zA-Z]{34}/),
  distinct("perplexity-api-key", "pplx-", /[a-zA-Z0-9]{48}/),
  distinct("langsmith-api-key", "lsv2_pt_ lsv2_sk_", /[a-f0-9]{32}_[a-f0-9]{10}/),
  bounded("aws-amazon-bedrock-api-key-long-lived", "ABSK", /[a-zA-Z0-9+/]{109,269}={0,2}/),
  distinct("aws-amazon-bedrock-api-key-short-lived", "bedrock-api-key-", /YmVkcm9jay5hbWF6[a-zA-Z0-9+/]{12,4000}/),

  // Clouds and hosting
  bounded("aws-access-token", "AKIA ASIA ABIA ACCA", /[A-Z2-7]{16}/),
  bounded("aws-access-token", "A3T", /[A-Z0-9][A-Z2-7]{16}/),
  bounded("gcp-api-key", "AIza", /[\w-]{35}/),
  distinct("gcp-oauth-access-token", "ya29.", /[\w.-]{60,2000}/),
  distinct("gcp-oauth-client-secret", "GOCSPX-", /[\w-]{28}/),
  bounded("azure-ad-client-secret", "0Q~ 1Q~ 2Q~ 3Q~ 4Q~ 5Q~ 6Q~ 7Q~ 8Q~ 9Q~", /[\w~.-]{31,34}/, /[\w~.]{3}/),
  bounded("alibaba-access-key-id", "LTAI", /[a-zA-Z0-9]{20}/),
  distinct("cloudflare-origin-ca-key", "v1.0-", /[a-f0-9]{24}-[a-f0-9]{146}/),
  distinct("digitalocean-access-token", "doo_v1_", /[a-f0-9]{64}/),
  distinct("digitalocean-pat", "dop_v1_", /[a-f0-9]{64}/),
  distinct("digitalocean-refresh-token", "dor_v1_", /[a-f0-9]{64}/),
  bounded("e2b-api-key", "sk_e2b_ e2b_", /[a-f0-9]{40}/),
  bounded("flyio-access-token", "fo1_", /[\w-]{43}/),
  bounded("flyio-access-token", "fm2_ fm1a_ fm1r_", /[a-zA-Z0-9+/]{100,4000}={0,3}/),
  distinct("heroku-api-key-v2", "HRKU-", /[\w-]{60}/),
  distinct("openshift-user-token", "sha256~", /[\w-]{43}/),
  bounded("scalingo-api-token", "tk-us-", /[\w-]{48}/),
  distinct("tailscale-key", "tskey-", /[a-z]{3,8}-[a-zA-Z0-9]{10,20}-[a-zA-Z0-9]{20,64}/),
  distinct("defined-networking-api-token", "dnkey-", /[\w=-]{26}-[\w=-]{52}/),

  // Source hosting and CI
  distinct("github-pat", "ghp_", /[a-zA-Z0-9]{36}/),
  distinct("github-oauth", "gho_", /[a-zA-Z0-9]{36}/),
  distinct("github-app-token", "ghu_ ghs_", /[a-zA-Z0-9]{36}/),
  distinct("github-refresh-token", "ghr_", /[a-zA-Z0-9]{36}/),
  distinct("github-fine-grained-pat", "github_pat_", /\w{82}/),
  distinct("gitlab-pat-routable", "glpat-", /[\w-]{27,300}\.(?:[a-z0-9]{2}\.)?[a-z0-9]{9}/),
  distinct("gitlab-pat", "glpat-", /[\w-]{20}/),
  distinct("gitlab-runner-authentication-token-routable", "glrt-", /t\d_[\w-]{27,300}\.[a-z0-9]{9}/),
  distinct("gitlab-runner-authentication-token", "glrt-", /[\w-]{20}/),
  distinct("gitlab-cicd-job-token", "glcbt-", /[a-zA-Z0-9]{1,5}_[\w-]{20}/),
  distinct("gitlab-deploy-token", "gldt-", /[\w-]{20}/),
  distinct("gitlab-feature-flag-client-token", "glffct-", /[\w-]{20}/),
  distinct("gitlab-feed-token", "glft-", /[\w-]{20}/),
  distinct("gitlab-incoming-mail-token", "glimt-", /[\w-]{25}/),
  distinct("gitlab-kubernetes-agent-token", "glagent-", /[\w-]{50}/),
  distinct("gitlab-oauth-app-secret", "gloas-", /[\w-]{64}/),
  distinct("gitlab-ptt", "glptt-", /[a-f0-9]{40}/),
  distinct("gitlab-rrt", "GR1348941", /[\w-]{20}/),
  distinct("gitlab-scim-token", "glsoat-", /[\w-]{20}/),
  distinct("gitlab-session-cookie", "_gitlab_session=", /[a-z0-9]{32}/),
  distinct("atlassian-api-token", "ATATT3", /[\w=-]{186}/),
  bounded("harness-api-key", "pat. sat.", /[\w-]{22}\.[a-zA-Z0-9]{24}\.[a-zA-Z0-9]{20}/),
  bounded("octopus-deploy-api-key", "API-", /[A-Z0-9]{26}/),
  bounded("sonar-api-token", "squ_ sqp_ sqa_", /[a-f0-9]{40}/),
  bounded("sourcegraph-access-token", "sgp_", /(?:[a-fA-F0-9]{16}_|local_)?[a-fA-F0-9]{40}/),

  // Package registries
  bounded("artifactory-api-key", "AKCp", /[a-zA-Z0-9]{69}/),
  bounded("artifactory-reference-token", "cmVmd", /[a-zA-Z0-9]{59}/),
  distinct("clojars-api-token", "CLOJARS_", /[a-zA-Z0-9]{60}/),
  distinct("docker-hub-token", "dckr_pat_ dckr_oat_", /[\w-]{27}/),
  bounded("npm-access-token", "npm_", /[a-zA-Z0-9]{36}/),
  distinct("pypi-upload-token", "pypi-AgEIcHlwaS5vcmc", /[\w-]{50,1000}/), // gitleaks:allow
  distinct("rubygems-api-token", "rubygems_", /[a-f0-9]{48}/),

  // Secret stores and infrastructure tools
  bounded("1password-secret-key", "A3-", /[A-Z0-9]{6}-[A-Z0-9]{6}-?[A-Z0-9]{5}(?:-[A-Z0-9]{5}){3}/),
  distinct("1password-service-account-token", "ops_eyJ", /[a-zA-Z0-9+/]{250,4000}={0,3}/),
  distinct("age-secret-key", "AGE-SECRET-KEY-1", /[AC-HJ-NP-Z02-9]{58}/),
  distinct("bento-private-key", "bento-sk-", /[\w-]{43}/),
  distinct("doppler-api-token", "dp.pt. dp.ct. dp.sa.", /[a-zA-Z0-9]{40,44}/),
  distinct("hashicorp-tf-api-token", ".atlasv1.", /[\w=-]{60,70}/, /[a-zA-Z0-9]{14}/),
  bounded("infracost-api-token", "ico-", /[a-zA-Z0-9]{32}/),
  bounded("prefect-api-token", "pnu_", /[a-zA-Z0-9]{36}/),
  bounded("pulumi-api-token", "pul-", /[a-f0-9]{40}/),
  bounded("vault-batch-token", "hvb.", /[\w-]{138,600}/),
  bounded("vault-service-token", "hvs.", /[\w-]{24,200}/),

  // Data and monitoring
  bounded("airtable-personnal-access-token", "pat", /[a-zA-Z0-9]{14}\.[a-f0-9]{64}/),
  bounded("clickhouse-cloud-api-secret-key", "4b1d", /(?![a-f0-9]{38})[a-zA-Z0-9]{38}/),
  bounded("databricks-api-token", "dapi", /[a-f0-9]{32}(?:-\d)?/),
  distinct("dynatrace-api-token", "dt0c01.", /[a-zA-Z0-9]{24}\.[a-zA-Z0-9]{64}/),
  bounded("grafana-api-key", "eyJrIjoi", /[a-zA-Z0-9]{70,400}={0,3}/),
  bounded("grafana-cloud-api-token", "glc_", /[a-zA-Z0-9+/]{32,400}={0,3}/),
  distinct("grafana-service-account-token", "glsa_", /[a-zA-Z0-9]{32}_[a-fA-F0-9]{8}/),
  bounded("maxmind-license-key", "_mmk", /(?:)/, /[a-zA-Z0-9]{6}_[a-zA-Z0-9]{29}/),
  bounded("new-relic-browser-api-token", "NRJS-", /[a-fA-F0-9]{19}/),
  bounded("new-relic-insert-key", "NRII-", /[\w-]{32}/),
  bounded("new-relic-user-api-key", "NRAK-", /[a-zA-Z0-9]{27}/),
  distinct("planetscale-api-token", "pscale_tkn_", /[\w=.-]{32,64}/),
  distinct("planetscale-oauth-token", "pscale_oauth_", /[\w=.-]{32,64}/),
  distinct("planetscale-password", "pscale_pw_", /[\w=.-]{32,64}/),
  distinct("sentry-org-token", "sntrys_eyJ", /[a-zA-Z0-9+/]{40,450}={0,2}_[a-zA-Z0-9+/]{43}/),
  distinct("sentry-user-token", "sntryu_", /[a-f0-9]{64}/),
  bounded("supabase-access-token", "sbp_", /[a-f0-9]{40}/),

  // Payments, shops and shipping
  distinct("duffel-api-token", "duffel_live_ duffel_test_", /[\w=-]{43}/),
  bounded("easypost-api-token", "EZAK", /[a-zA-Z0-9]{54}/),
  bounded("easypost-test-api-token", "EZTK", /[a-zA-Z0-9]{54}/),
  distinct("flutterwave-secret-key", "FLWSECK_TEST- FLWSECK-", /[a-hA-H0-9]{32}-X/),
  distinct("flutterwave-encryption-key", "FLWSECK_TEST-", /[a-hA-H0-9]{12}/),
  distinct("flutterwave-public-key", "FLWPUBK_TEST-", /[a-hA-H0-9]{32}-X/),
  distinct("shippo-api-token", "shippo_live_ shippo_test_", /[a-fA-F0-9]{40}/),
  distinct("shopify-access-token", "shpat_", /[a-fA-F0-9]{32}/),
  distinct("shopify-custom-access-token", "shpca_", /[a-fA-F0-9]{32}/),
  distinct("shopify-private-app-access-token", "shppa_", /[a-fA-F0-9]{32}/),
  distinct("shopify-shared-secret", "shpss_", /[a-fA-F0-9]{32}/),
  distinct("square-access-token", "sq0atp- sq0csp-", /[\w-]{22,60}/),
  // Zero bytes are runs of "A" in base64, so this prefix is everywhere in encoded binaries and source maps.
  bounded("square-access-token", "EAAA", /(?<![+/]EAAA)(?![\w-]{0,57}AAA)[\w-]{60}(?![+/=])/),
  bounded("stripe-access-token", "sk_live_ sk_test_ sk_prod_ rk_live_ rk_test_ rk_prod_", /[a-zA-Z0-9]{10,250}/),
  bounded("stripe-webhook-secret", "whsec_", /[a-zA-Z0-9]{32,64}/),

  // Messaging and social networks
  distinct("slack-app-token", "xapp-", /\d-[a-zA-Z0-9]{8,14}-\d{8,16}-[a-zA-Z0-9]{32,64}/),
  distinct("slack-bot-token", "xoxb-", /\d{10,13}-\d{10,13}-[a-zA-Z0-9]{20,40}/),
  distinct("slack-legacy-bot-token", "xoxb-", /\d{8,14}-[a-zA-Z0-9]{18,26}/),
  distinct("slack-config-access-token", "xoxe.xoxb- xoxe.xoxp-", /\d-[a-zA-Z0-9]{163,166}/),
  distinct("slack-config-refresh-token", "xoxe-", /\d-[a-zA-Z0-9]{146}/),
  distinct("slack-user-token", "xoxp- xoxe-", /(?:\d{10,13}-){3}[a-zA-Z0-9-]{28,34}/),
  distinct("slack-legacy-token", "xoxo- xoxs-", /(?:\d{1,14}-){3}[a-fA-F0-9]{6,64}/),
  distinct("slack-legacy-workspace-token", "xoxa- xoxr-", /(?:\d-)?[a-zA-Z0-9]{8,48}/),
  distinct("slack-webhook-url", "hooks.slack.com/", /(?:services|workflows|triggers)\/[a-zA-Z0-9+/]{43,80}/),
  distinct("discord-webhook-url", "discord.com/api/webhooks/", /\d{17,20}\/[\w-]{60,70}/),
  distinct(
    "microsoft-teams-webhook",
    ".webhook.office.com/webhookb2/",
    /[a-z0-9-]{36}@[a-z0-9-]{36}\/IncomingWebhook\/[a-z0-9]{32}\/[a-z0-9-]{36}/,
  ),
  bounded("facebook-page-access-token", "EAAM EAAC", /(?<![+/]EAA.)(?!.{0,96}AAA)[a-zA-Z0-9]{100,500}(?![+/=])/),
  bounded("sendgrid-api-token", "SG.", /[\w.=-]{66}/),
  distinct("sendinblue-api-token", "xkeysib-", /[a-f0-9]{64}-[a-zA-Z0-9]{16}/),
  // Two letters are too short to look for, so the digit that follows is part of the prefix.
  bounded("twilio-api-key", "SK0 SK1 SK2 SK3 SK4 SK5 SK6 SK7 SK8 SK9 SKa SKb SKc SKd SKe SKf", /[a-fA-F0-9]{31}/),

  // Other services
  bounded("adobe-client-secret", "p8e-", /[\w-]{32}/),
  bounded(
    "authress-service-client-access-key",
    "sc_ ext_ scauth_ authress_",
    /[a-zA-Z0-9]{5,30}\.[a-zA-Z0-9]{4,6}\.acc[_-][a-zA-Z0-9-]{10,32}\.[\w+/=-]{30,120}/,
  ),
  distinct("frameio-api-token", "fio-u-", /[\w=-]{64}/),
  distinct("intra42-client-secret", "s-s4t2ud- s-s4t2af-", /[a-fA-F0-9]{64}/),
  distinct("linear-api-key", "lin_api_", /[a-zA-Z0-9]{40}/),
  bounded("notion-api-token", "ntn_", /\d{11}[a-zA-Z0-9]{35}/),
  distinct("postman-api-token", "PMAK-", /[a-fA-F0-9]{24}-[a-fA-F0-9]{34}/),
  distinct("readme-api-token", "rdme_", /[a-z0-9]{70}/),
  bounded("settlemint-application-access-token", "sm_aat_", /[a-zA-Z0-9]{16}/),
  bounded("settlemint-personal-access-token", "sm_pat_", /[a-zA-Z0-9]{16}/),
  bounded("settlemint-service-access-token", "sm_sat_", /[a-zA-Z0-9]{16}/),

  // Signed tokens: `{"` in base64, and that in base64 once more
  bounded("jwt", "eyJ", /[\w-]{14,2000}\.ey[\w-]{14,12000}\.[\w-]{10,1400}/),
  bounded("jwt-base64", "ZXlKaGJHY2lPaU ZXlKMGVYQWlPaU ZXlKcmFXUWlP ZXlKNE5YUWlPaU", /[\w+/-]{60,12000}={0,2}/),
];
