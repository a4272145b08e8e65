/** A kind of token with no mark of its own: it is recognised by its shape, when assigned to a name with the vendor's. */
export interface NamedFormat {
  id: string;
  /** Lower-case words, one of which the name must hold. */
  vendors: string[];
  /** The whole value, in either case. */
  shape: RegExp;
}

const alphanumeric = (length: number): string => `[a-z0-9]{${length}}`;
const hex = (length: number): string => `[a-f0-9]{${length}}`;
const urlSafe = (length: number): string => `[\\w=-]{${length}}`;
const UUID = [8, 4, 4, 4, 12].map(hex).join("-");

/** Vendor words, then each rule id with its shape. Ids are gitleaks' where it has the same kind. */
const SHAPES: Record<string, Record<string, string>> = {
  adafruit: { "adafruit-api-key": urlSafe(32) },
  adobe: { "adobe-client-id": hex(32) },
  airtable: { "airtable-api-key": alphanumeric(17) },
  algolia: { "algolia-api-key": alphanumeric(32) },
  alibaba: { "alibaba-secret-key": alphanumeric(30) },
  asana: { "asana-client-id": "\\d{16}", "asana-client-secret": alphanumeric(32) },
  "atlassian confluence jira": { "atlassian-api-token": alphanumeric(20) + hex(4) },
  beamer: { "beamer-api-token": `b_${urlSafe(44)}` },
  bitbucket: { "bitbucket-client-id": alphanumeric(32), "bitbucket-client-secret": urlSafe(64) },
  bittrex: { "bittrex-access-key": alphanumeric(32), "bittrex-secret-key": alphanumeric(32) },
  meraki: { "cisco-meraki-api-key": hex(40) },
  cloudflare: { "cloudflare-api-key": urlSafe(40), "cloudflare-global-api-key": hex(37) },
  codecov: { "codecov-access-token": alphanumeric(32) },
  "cohere co_api_key": { "cohere-api-token": alphanumeric(40) },
  coinbase: { "coinbase-access-token": urlSafe(64) },
  confluent: { "confluent-access-token": alphanumeric(16), "confluent-secret-key": alphanumeric(64) },
  contentful: { "contentful-delivery-api-token": urlSafe(43) },
  datadog: { "datadog-access-token": alphanumeric(40) },
  discord: { "discord-api-token": hex(64), "discord-client-id": "\\d{18}", "discord-client-secret": urlSafe(32) },
  droneci: { "droneci-access-token": alphanumeric(32) },
  dropbox: {
    "dropbox-api-token": alphanumeric(15),
    "dropbox-long-lived-api-token": `${alphanumeric(11)}A{10}${urlSafe(43)}`,
    "dropbox-short-lived-api-token": "sl\\.[\\w=-]{130,150}",
  },
  etsy: { "etsy-access-token": alphanumeric(24) },
  facebook: { "facebook-secret": hex(32), "facebook-access-token": "\\d{15,16}[|%][\\w-]{27,40}" },
  fastly: { "fastly-api-token": urlSafe(32) },
  finicity: { "finicity-api-token": hex(32), "finicity-client-secret": alphanumeric(20) },
  finnhub: { "finnhub-access-token": alphanumeric(20) },
  flickr: { "flickr-access-token": alphanumeric(32) },
  freshbooks: { "freshbooks-access-token": alphanumeric(64) },
  gitter: { "gitter-access-token": urlSafe(40) },
  gocardless: { "gocardless-api-token": `live_${urlSafe(40)}` },
  heroku: { "heroku-api-key": UUID },
  hubspot: { "hubspot-api-key": UUID },
  intercom: { "intercom-api-key": urlSafe(60) },
  "jfrog artifactory bintray xray": { "jfrog-api-key": alphanumeric(73), "jfrog-identity-token": alphanumeric(64) },
  kraken: { "kraken-access-token": "[\\w/+=-]{80,90}" },
  kucoin: { "kucoin-access-token": hex(24), "kucoin-secret-key": UUID },
  launchdarkly: { "launchdarkly-access-token": urlSafe(40) },
  linear: { "linear-client-secret": hex(32) },
  "linkedin linked_in linked-in": {
    "linkedin-client-id": alphanumeric(14),
    "linkedin-client-secret": alphanumeric(16),
  },
  lob: { "lob-api-key": `(?:live|test)_${hex(35)}`, "lob-pub-api-key": `(?:live|test)_pub_${hex(31)}` },
  looker: { "looker-client-id": alphanumeric(20), "looker-client-secret": alphanumeric(24) },
  mailchimp: { "mailchimp-api-key": `${hex(32)}-us\\d{1,2}` },
  mailgun: {
    "mailgun-private-api-token": `key-${hex(32)}`,
    "mailgun-pub-key": `pubkey-${hex(32)}`,
    "mailgun-signing-key": "[a-h0-9]{32}-[a-h0-9]{8}-[a-h0-9]{8}",
  },
  mapbox: { "mapbox-api-token": `[ps]k\\.[a-z0-9]{60,90}\\.${urlSafe(22)}` },
  mattermost: { "mattermost-access-token": alphanumeric(26) },
  "messagebird message_bird message-bird": {
    "messagebird-api-token": alphanumeric(25),
    "messagebird-client-id": UUID,
  },
  netlify: { "netlify-access-token": "[\\w=-]{40,46}" },
  "newrelic new_relic new-relic": { "new-relic-user-api-id": alphanumeric(64) },
  "nytimes newyorktimes new-york-times": { "nytimes-access-token": urlSafe(32) },
  okta: { "okta-access-token": `00${urlSafe(40)}` },
  plaid: {
    "plaid-api-token": `access-(?:sandbox|development|production)-${UUID}`,
    "plaid-client-id": alphanumeric(24),
    "plaid-secret-key": alphanumeric(30),
  },
  "privateai private_ai private-ai": { "privateai-api-token": alphanumeric(32) },
  rapidapi: { "rapidapi-access-token": urlSafe(50) },
  sendbird: { "sendbird-access-id": UUID, "sendbird-access-token": hex(40) },
  sentry: { "sentry-access-token": hex(64) },
  contribsys: { "sidekiq-secret": `${hex(8)}:${hex(8)}` },
  snyk: { "snyk-api-token": UUID },
  sonar: { "sonar-api-token": urlSafe(40) },
  sourcegraph: { "sourcegraph-access-token": hex(40) },
  squarespace: { "squarespace-access-token": UUID },
  sumo: { "sumologic-access-id": `su${alphanumeric(12)}`, "sumologic-access-token": alphanumeric(64) },
  telegram: { "telegram-bot-api-token": "\\d{5,16}:A[\\w-]{34}" },
  travis: { "travisci-access-token": alphanumeric(22) },
  twitch: { "twitch-api-token": alphanumeric(30) },
  twitter: {
    "twitter-access-secret": alphanumeric(45),
    "twitter-access-token": "\\d{15,25}-[a-z0-9]{20,40}",
    "twitter-api-key": alphanumeric(25),
    "twitter-api-secret": alphanumeric(50),
    "twitter-bearer-token": "A{21}[a-z0-9%]{80,120}",
  },
  typeform: { "typeform-api-token": "tfp_[\\w.=-]{59}" },
  vault: { "vault-service-token": `s\\.${alphanumeric(24)}` },
  yandex: {
    "yandex-access-token": "t1\\.[\\w-]{1,300}={0,2}\\.[\\w-]{86}={0,2}",
    "yandex-api-key": "AQVN[\\w-]{35,38}",
    "yandex-aws-access-token": "YC[\\w-]{38}",
  },
  zendesk: { "zendesk-secret-key": alphanumeric(40) },
};

export const NAMED_FORMATS: NamedFormat[] = Object.entries(SHAPES).flatMap(([vendors, shapes]) =>
  Object.entries(shapes).map(([id, shape]) => ({
    id,
    vendors: vendors.split(" "),
    shape: new RegExp(`^${shape}$`, "i"),
  })),
);
