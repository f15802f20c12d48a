/** Our decoded values under stem's attribute names, and in stem's spelling. */
import * as Digests from "../../../src/protocol/document/Digests.ts"
import * as Base64 from "../../../src/spec/document/Base64.ts"
import * as PortPolicy from "../../../src/spec/document/PortPolicy.ts"
import { scrubbingIssues } from "../../../src/spec/document/ServerDescriptor.ts"
import * as TorVersion from "../../../src/spec/document/TorVersion.ts"
import { suite } from "../suites.ts"

const bare = (bytes) => bytes && Base64.bare(bytes)
const padded = (bytes) => bytes && Base64.padded(bytes)
const pem = (label, bytes) =>
  bytes && `-----BEGIN ${label}-----\n${padded(bytes).replace(/.{1,64}/g, "$&\n")}-----END ${label}-----`
const rsa = (bytes) => pem("RSA PUBLIC KEY", bytes)
const certificate = (bytes) => pem("ED25519 CERT", bytes)
const signature = (bytes) => pem("SIGNATURE", bytes)
const port = (number) => number || null
const policy = (summary) => summary && PortPolicy.format(summary)
const endpoints = (list) => list.map(({ address, port }) => [address, port, address.includes(":")])
const version = (text) => {
  const parsed = text?.startsWith("Tor ") ? TorVersion.parse(text.split(" ", 2).join(" ")) : undefined
  return parsed && text.split(" ")[1]
}
const prefixed = (prefix, fields) =>
  Object.fromEntries(Object.entries(fields).map(([name, value]) => [`${prefix}_${name}`, value]))
const period = (prefix, value) => prefixed(prefix, { end: value?.end, interval: value?.seconds })
const history = (prefix, value) => ({ ...period(prefix, value), [`${prefix}_values`]: value?.values })

const serverDescriptor = (v, { type }) => ({
  nickname: v.nickname,
  address: v.address,
  or_port: v.orPort,
  socks_port: port(v.socksPort),
  dir_port: port(v.dirPort),
  or_addresses: endpoints(v.orAddresses),
  fingerprint: v.fingerprint,
  published: v.published,
  platform: v.platform,
  // stem takes the version of node-Tor, another program, for one of tor. By dir-spec §3.4.1 it is not.
  tor_version: version(v.platform?.replace(/^node-/, "")),
  operating_system: / on (.*)$/.exec(v.platform ?? "")?.[1],
  uptime: v.uptime,
  contact: v.contact,
  ...{
    average_bandwidth: v.bandwidth.average,
    burst_bandwidth: v.bandwidth.burst,
    observed_bandwidth: v.bandwidth.observed,
  },
  family: [...new Set(v.family)].sort(),
  protocols: v.protocols ?? {},
  link_protocols: v.legacyProtocols?.link.map(String),
  circuit_protocols: v.legacyProtocols?.circuit.map(String),
  exit_policy: v.exitPolicy.map(({ action, address, bits, ports }) => [
    action === "accept",
    ...(address === "*" ? [null, null] : [address, bits]),
    ...ports,
  ]),
  exit_policy_v6: policy(v.ipv6PortPolicy ?? PortPolicy.rejectAll),
  bridge_distribution: v.bridgeDistribution ?? "any",
  hibernating: v.hibernating ?? false,
  eventdns: v.eventDns,
  allow_single_hop_exits: v.allowSingleHopExits,
  allow_tunneled_dir_requests: v.tunnelledDirServer,
  is_hidden_service_dir: v.hiddenServiceDir,
  extra_info_cache: v.cachesExtraInfo,
  extra_info_digest: v.extraInfoDigest?.sha1,
  extra_info_sha256_digest: v.extraInfoDigest?.sha256,
  ...history("read_history", v.readHistory),
  ...history("write_history", v.writeHistory),
  onion_key: rsa(v.tapOnionKey),
  onion_key_crosscert: pem("CROSSCERT", v.tapCrossSignature),
  ntor_onion_key: bare(v.ntorOnionKey),
  ntor_onion_key_crosscert: certificate(v.ntorCrossCertificate?.bytes),
  ntor_onion_key_crosscert_sign: v.ntorCrossCertificate && String(Number(v.ntorCrossCertificate.signBit)),
  signing_key: rsa(v.identityKey),
  certificate: padded(v.identityCertificate),
  ed25519_certificate: certificate(v.identityCertificate),
  ed25519_master_key: bare(v.ed25519Identity),
  ed25519_certificate_hash: bare(v.ed25519Identity),
  ed25519_signature: bare(v.ed25519Signature),
  signature: signature(v.signature),
  router_digest_sha256: v.digestSha256,
  // stem compares the contact's bytes with a text, so for it even "somebody" is not scrubbed.
  is_scrubbed: type === "bridge-server-descriptor" && scrubbingIssues(v).length === 0 && !v.contact,
})

const RESPONSES = ["ok", "not-enough-sigs", "unavailable", "not-found", "not-modified", "busy"]
const only = (record, keep) =>
  record && Object.fromEntries(Object.entries(record).filter(([name]) => keep(name)))

const requests = (v, n) =>
  prefixed(`dir_v${n}`, {
    ips: v[`dirreqV${n}Ips`],
    requests: v[`dirreqV${n}Requests`],
    share: v[`dirreqV${n}Share`],
    responses: only(v[`dirreqV${n}Responses`], (name) => RESPONSES.includes(name)),
    responses_unknown: only(v[`dirreqV${n}Responses`], (name) => !RESPONSES.includes(name)),
    direct_dl: v[`dirreqV${n}DirectDownloads`],
    direct_dl_unknown: v[`dirreqV${n}DirectDownloads`] && {},
    tunneled_dl: v[`dirreqV${n}TunneledDownloads`],
    tunneled_dl_unknown: v[`dirreqV${n}TunneledDownloads`] && {},
  })

const extraInfo = (v) => ({
  nickname: v.nickname,
  fingerprint: v.fingerprint,
  published: v.published,
  geoip_db_digest: v.geoipDbDigest,
  geoip6_db_digest: v.geoip6DbDigest,
  geoip_start_time: v.geoipStartTime,
  geoip_client_origins: v.geoipClientOrigins,
  ...history("read_history", v.readHistory),
  ...history("write_history", v.writeHistory),
  ...history("dir_read_history", v.dirreqReadHistory),
  ...history("dir_write_history", v.dirreqWriteHistory),
  ...period("dir_stats", v.dirreqStats),
  ...requests(v, 2),
  ...requests(v, 3),
  ...period("entry_stats", v.entryStats),
  entry_ips: v.entryIps,
  ...period("cell_stats", v.cellStats),
  cell_processed_cells: v.cellProcessedCells,
  cell_queued_cells: v.cellQueuedCells,
  cell_time_in_queue: v.cellTimeInQueue,
  cell_circuits_per_decile: v.cellCircuitsPerDecile,
  ...period("conn_bi_direct", v.connBiDirect?.period),
  ...prefixed("conn_bi_direct", v.connBiDirect?.connections ?? {}),
  ...period("exit_stats", v.exitStats),
  exit_kibibytes_read: v.exitKibibytesRead,
  exit_kibibytes_written: v.exitKibibytesWritten,
  exit_streams_opened: v.exitStreamsOpened,
  hs_stats_end: v.hidservStats?.end,
  hs_rend_cells: v.hidservRendRelayedCells?.count,
  hs_rend_cells_attr: v.hidservRendRelayedCells?.parameters ?? {},
  hs_dir_onions_seen: v.hidservDirOnionsSeen?.count,
  hs_dir_onions_seen_attr: v.hidservDirOnionsSeen?.parameters ?? {},
  ...period("padding_counts", v.paddingCounts?.period),
  padding_counts: v.paddingCounts?.counts ?? {},
  ...period("bridge_stats", v.bridgeStats),
  bridge_ips: v.bridgeIps,
  ip_versions: v.bridgeIpVersions,
  ip_transports: v.bridgeIpTransports,
  transport: Object.fromEntries(
    v.transports.map(({ name, listener }) => [
      name,
      listener
        ? [listener.endpoint.address, listener.endpoint.port, listener.arguments.split(" ").filter(Boolean)]
        : [null, null, null],
    ]),
  ),
  ed25519_certificate: certificate(v.identityCertificate),
  ed25519_certificate_hash: bare(v.ed25519Identity),
  ed25519_signature: bare(v.ed25519Signature),
  signature: signature(v.signature),
  router_digest_sha256: v.digestSha256,
})

const microdescriptor = (v, document) => {
  const identifiers = only(
    { rsa1024: v.fingerprint && bare(Buffer.from(v.fingerprint, "hex")), ed25519: bare(v.ed25519Identity) },
    (name) => (name === "rsa1024" ? v.fingerprint : v.ed25519Identity),
  )
  const [identifier_type, identifier] = Object.entries(identifiers).at(-1) ?? []
  return {
    digest: Digests.of(suite, document).sha256,
    onion_key: rsa(v.tapOnionKey),
    ntor_onion_key: bare(v.ntorOnionKey),
    or_addresses: endpoints(v.orAddresses),
    family: v.family ?? [],
    exit_policy: policy(v.portPolicy ?? PortPolicy.rejectAll),
    exit_policy_v6: policy(v.ipv6PortPolicy),
    protocols: v.protocols ?? {},
    ...{ identifiers, identifier_type, identifier },
  }
}

const entry = (v) => ({
  nickname: v.nickname,
  fingerprint: v.fingerprint,
  digest: v.descriptorDigest ?? Base64.toHex(v.microdescriptorDigest, 32),
  microdescriptor_digest: v.microdescriptorDigest,
  published: v.published,
  address: v.address,
  or_port: v.orPort,
  dir_port: port(v.dirPort),
  or_addresses: endpoints(v.orAddresses ?? []),
  flags: v.flags,
  version_line: v.version,
  version: version(v.version),
  protocols: v.protocols ?? {},
  bandwidth: v.bandwidth,
  measured: v.measured,
  is_unmeasured: v.unmeasured ?? false,
  unrecognized_bandwidth_entries: v.extraArguments
    .filter(({ keyword }) => keyword === "w")
    .map(({ text }) => text),
  exit_policy: policy(v.portPolicy),
  identifier_type: v.ed25519Identity && "ed25519",
  identifier: v.ed25519Identity === "none" ? "none" : bare(v.ed25519Identity),
  microdescriptor_hashes: (v.microdescriptors ?? []).map(({ methods, digests }) => [methods, digests]),
})

const keyCertificate = (v) => ({
  version: 3,
  address: v.dirAddress?.address,
  dir_port: v.dirAddress?.port,
  fingerprint: v.fingerprint,
  published: v.published,
  expires: v.expires,
  identity_key: rsa(v.identityKey),
  signing_key: rsa(v.signingKey),
  crosscert: pem("ID SIGNATURE", v.crossSignature),
  certification: signature(v.signature),
})

const sharedRandom = (v) =>
  prefixed("shared_randomness", {
    previous_reveal_count: v.sharedRandPrevious?.reveals,
    previous_value: padded(v.sharedRandPrevious?.value),
    current_reveal_count: v.sharedRandCurrent?.reveals,
    current_value: padded(v.sharedRandCurrent?.value),
  })

const authority = (v) => ({
  nickname: v.nickname,
  v3ident: v.identity,
  hostname: v.hostname,
  address: v.address,
  dir_port: port(v.dirPort),
  or_port: v.orPort,
  is_legacy: v.nickname.endsWith("-legacy"),
  contact: v.contact,
  vote_digest: v.voteDigest,
  legacy_dir_key: v.legacyIdentity,
  key_certificate: v.certificate && keyCertificate(v.certificate),
  is_shared_randomness_participate: v.sharedRandParticipate ?? false,
  shared_randomness_commitments: (v.sharedRandCommits ?? []).map((c) => [
    c.version,
    c.algorithm,
    c.identity,
    padded(c.commit),
    padded(c.reveal) ?? null,
  ]),
  ...sharedRandom(v),
})

const signed = (v) => ({
  method: v.algorithm,
  identity: v.identity,
  key_digest: v.signingKeyDigest,
  signature: signature(v.signature),
  flavor: v.flavor ?? null,
})

const lifetime = (v) => ({ valid_after: v.validAfter, fresh_until: v.freshUntil, valid_until: v.validUntil })

const status = (v) => ({
  version: 3,
  version_flavor: v.flavor ?? "ns",
  is_vote: !v.flavor,
  is_consensus: Boolean(v.flavor),
  is_microdescriptor: v.flavor === "microdesc",
  consensus_method: v.flavor && (v.consensusMethod ?? 1),
  consensus_methods: v.flavor ? [] : (v.consensusMethods ?? [1]),
  published: v.published,
  ...lifetime(v),
  vote_delay: v.voteSeconds,
  dist_delay: v.distSeconds,
  client_versions: v.clientVersions ?? [],
  server_versions: v.serverVersions ?? [],
  packages: v.packages.map(({ name, version, url, digests }) => [name, version, url, digests]),
  known_flags: v.knownFlags,
  flag_thresholds: v.flagThresholds ?? {},
  recommended_client_protocols: v.recommendedClientProtocols ?? {},
  recommended_relay_protocols: v.recommendedRelayProtocols ?? {},
  required_client_protocols: v.requiredClientProtocols ?? {},
  required_relay_protocols: v.requiredRelayProtocols ?? {},
  params: v.params ?? {},
  bandwidth_file_headers: v.bandwidthFileHeaders ?? {},
  bandwidth_file_digest: v.bandwidthFileDigests ?? {},
  bandwidth_weights: v.bandwidthWeights ?? {},
  ...(v.flavor && sharedRandom(v)),
  directory_authorities: (v.authorities ?? [{ ...v, ...v.authority }]).map(authority),
  routers: v.entries.map(entry),
  signatures: v.signatures.map(signed),
})

const bandwidthFile = ({ timestamp, headers: h, entries }) => ({
  timestamp,
  header: h,
  version: h.version ?? "1.0.0",
  software: h.software,
  software_version: h.software_version,
  earliest_bandwidth: h.earliest_bandwidth,
  latest_bandwidth: h.latest_bandwidth,
  created_at: h.file_created,
  generated_at: h.generator_started,
  consensus_size: h.number_consensus_relays,
  eligible_count: h.number_eligible_relays,
  eligible_percent: h.percent_eligible_relays,
  min_count: h.minimum_number_eligible_relays,
  min_percent: h.minimum_percent_eligible_relays,
  scanner_country: h.scanner_country,
  destinations_countries: h.destinations_countries?.split(","),
  time_to_report_half_network: h.time_to_report_half_network,
  "recent_stats.consensus_count": h.recent_consensus_count,
  "recent_stats.prioritized_relay_lists": h.recent_priority_list_count,
  "recent_stats.prioritized_relays": h.recent_priority_relay_count,
  "recent_stats.measurement_attempts": h.recent_measurement_attempt_count,
  "recent_stats.measurement_failures": h.recent_measurement_failure_count,
  "recent_stats.relay_failures.no_measurement": h.recent_measurements_excluded_error_count,
  "recent_stats.relay_failures.insuffient_period": h.recent_measurements_excluded_near_count,
  "recent_stats.relay_failures.insufficient_measurements": h.recent_measurements_excluded_few_count,
  "recent_stats.relay_failures.stale": h.recent_measurements_excluded_old_count,
  measurements: Object.fromEntries(
    entries.map(({ fingerprint, bandwidth, nickname, ed25519Identity, details }) => [
      fingerprint,
      {
        ...details,
        node_id: `$${fingerprint}`,
        bw: bandwidth,
        nick: nickname,
        master_key_ed25519: bare(ed25519Identity),
      },
    ]),
  ),
})

const MAPPINGS = {
  "server-descriptor": serverDescriptor,
  "bridge-server-descriptor": serverDescriptor,
  "extra-info": extraInfo,
  "bridge-extra-info": extraInfo,
  microdescriptor,
  "network-status-consensus-3": status,
  "network-status-microdesc-consensus-3": status,
  "network-status-vote-3": status,
  "dir-key-certificate-3": keyCertificate,
  "bandwidth-file": bandwidthFile,
  "status-entry": entry,
  "status-entry-microdesc": entry,
  "status-entry-2": entry,
  "bridge-network-status": (v) => v.entries.map(entry),
  "network-status-2": (v) => ({
    version: 2,
    ...{
      hostname: v.hostname,
      address: v.address,
      dir_port: v.dirPort,
      fingerprint: v.fingerprint,
      contact: v.contact,
    },
    ...{
      client_versions: v.clientVersions ?? [],
      server_versions: v.serverVersions ?? [],
      options: v.options ?? [],
    },
    published: v.published,
    signing_key: rsa(v.signingKey),
    signing_authority: v.nickname,
    routers: v.entries.map(entry),
  }),
  "detached-signature-3": (v) => ({
    consensus_digest: v.consensusDigest,
    ...lifetime(v),
    additional_digests: v.additionalDigests.map(({ flavor, algorithm, digest }) => [
      flavor,
      algorithm,
      digest,
    ]),
    additional_signatures: v.additionalSignatures.map(signed),
    signatures: v.signatures.map(signed),
  }),
  tordnsel: (v) =>
    v.entries.map(({ fingerprint, published, lastStatus, exitAddresses }) => ({
      fingerprint,
      published,
      last_status: lastStatus,
      exit_addresses: exitAddresses.map(({ address, time }) => [address, time]),
    })),
  "hidden-service-descriptor-3": (v) => ({
    version: 3,
    lifetime: v.lifetimeMinutes,
    revision_counter: Number(v.revision),
    signing_cert: padded(v.signingCertificate),
    superencrypted: pem("MESSAGE", v.superencrypted),
    signature: bare(v.signature),
  }),
  "onion-middle-layer": (v) => ({
    auth_type: "x25519",
    ephemeral_key: padded(v.ephemeralKey),
    clients: Object.fromEntries(
      v.clients.map(({ id, iv, cookie }) => [bare(id), { id: bare(id), iv: bare(iv), cookie: bare(cookie) }]),
    ),
    encrypted: pem("MESSAGE", v.encrypted),
  }),
}

export const stemReads = (type: string) => type in MAPPINGS

/** The objects that stem should give for a document. */
export const asStem = (document): Array<Record<string, unknown>> =>
  [MAPPINGS[document.type](document.value, document)]
    .flat()
    .map((fields) => ({ digest: Digests.of(suite, document).sha1, ...fields }))
