/**
 * Finds the options of a torrc that protect its user. We read only the network from a torrc, so the user is
 * warned that these have no effect.
 */
import * as Either from "effect/Either"
import * as Bridge from "./Bridge.ts"
import type { Entry } from "./Torrc.ts"

interface Rule {
  /** As C tor spells them. */
  readonly options: ReadonlyArray<string>
  /** What to do here instead. */
  readonly advice: string
  /** The values that are worth a warning. By default all but "0", "auto" and none. */
  readonly values?: RegExp
  /** We do as it asks, except on a testing network. */
  readonly whenTesting?: true
}

/** Who reads the file. */
export type Role = "client" | "relay"

const ASKS_FOR_SOMETHING = /^(?!(?:0|auto)?$)/i
const PROXIES = ["Socks4Proxy", "Socks5Proxy", "HTTPSProxy", "HTTPProxy", "TCPProxy"]

const BOTH: ReadonlyArray<Rule> = [
  { options: PROXIES, advice: "there is no such setting, and relays are dialled directly" },
  {
    options: [
      "OutboundBindAddress",
      "OutboundBindAddressOR",
      "OutboundBindAddressPT",
      "OutboundBindAddressExit",
    ],
    advice: "there is no such setting, and the system chooses the interface",
  },
  { options: ["DisableNetwork"], advice: "there is no such setting, and the network is joined at once" },
  { options: ["Sandbox", "NoExec", "DisableAllSwap"], advice: "confine the process by the system's means" },
]

const RULES: Readonly<Record<Role, ReadonlyArray<Rule>>> = {
  client: [
    { options: ["UseBridges", "Bridge"], advice: "use bridges (--bridge)" },
    { options: ["ClientTransportPlugin"], advice: "use transports (--transport)" },
    { options: ["EntryNodes"], advice: "use paths.entry.only" },
    { options: ["MiddleNodes"], advice: "use paths.middle.only" },
    {
      options: ["ExitNodes"],
      advice: "use paths.exit.only (--exit) or paths.exit.countries (--exit-country)",
    },
    { options: ["ExcludeNodes", "StrictNodes", "NodeFamily"], advice: "use paths.exclude (--exclude)" },
    {
      options: ["ExcludeExitNodes", "GeoIPExcludeUnknown"],
      advice: "use paths.exit.exclude or paths.exit.excludeCountries",
    },
    {
      options: ["ReachableAddresses", "ReachableORAddresses", "ReachableDirAddresses"],
      advice: "use paths.entry.only, which takes addresses but no ports, or bridges (--bridge)",
    },
    { options: ["FascistFirewall", "FirewallPorts"], advice: "use bridges (--bridge) on those ports" },
    {
      options: ["ClientUseIPv4", "ClientUseIPv6"],
      values: /^0$/,
      advice: "use bridges (--bridge) with addresses of the other kind",
    },
    { options: ["ClientOnionAuthDir"], advice: "use onionAuthDir (--onion-auth-dir)" },
    { options: ["ConnectionPadding", "CircuitPadding"], advice: "use padding" },
    { options: ["MaxCircuitDirtiness"], advice: "use isolation, or newIdentity" },
    {
      options: ["SocksPort", "HTTPTunnelPort", "TransPort", "NATDPort", "DNSPort"],
      values: /\s(?:Isolate(?:Dest|ClientProtocol)|SessionGroup|OnionTrafficOnly|NoDNSRequest)/i,
      advice: "the proxy has no such flags, so use isolation, or a SOCKS user name for each purpose",
    },
    { options: ["SocksPolicy"], advice: "use proxy.address (--address)" },
    {
      options: ["SafeSocks", "RejectPlaintextPorts", "MapAddress"],
      advice: "there is no such setting, and each request goes where it asks to",
    },
    {
      options: ["NumEntryGuards", "NumPrimaryGuards", "NumDirectoryGuards", "GuardLifetime"],
      advice: "the consensus decides, within paths.entry.only",
    },
    { options: ["PathBiasDropGuards"], advice: "there is no such setting" },
    { options: ["HSLayer2Nodes", "HSLayer3Nodes"], advice: "onion circuits choose their own vanguards" },
    {
      options: [
        "EnforceDistinctSubnets",
        "ClientRejectInternalAddresses",
        "ClientDNSRejectInternalAddresses",
      ],
      whenTesting: true,
      advice: "it holds only without TestingTorNetwork",
    },
    ...BOTH,
  ],
  relay: [
    { options: ["BridgeRelay"], advice: "use --as-bridge" },
    { options: ["PublishServerDescriptor"], values: /^(?:0|bridge)$/i, advice: "use --as-bridge" },
    ...BOTH,
  ],
}

/** So that a long list of bridges makes a short warning. */
const MAX_NAMED = 5

/**
 * C tor accepts the start of an option's name, as in `ExitNode`. Anything shorter than this could mean
 * another option.
 */
const MIN_ABBREVIATION = 7

/** What a bridge line starts with, if it was pasted without `Bridge`. */
const BRIDGE_START = /^(?:obfs\d|meek\w*|snowflake|webtunnel|conjure|\d+\.\d.*|\[.+\].*)$/

/** The option of `options` that a line sets. */
const optionOf = ({ keyword, value }: Entry, options: ReadonlyArray<string>): string | undefined => {
  const isBridge = BRIDGE_START.test(keyword) && Either.isRight(Bridge.parse(`${keyword} ${value}`))
  const name = isBridge ? "bridge" : keyword.replace(/^\+?_*/, "")
  return options.find((option) =>
    name.length < MIN_ABBREVIATION ? option.toLowerCase() === name : option.toLowerCase().startsWith(name),
  )
}

/** One phrase for each kind of line that is lost, with its numbers and what to do. No value is quoted. */
export const lostLines = (
  entries: ReadonlyArray<Entry>,
  role: Role,
  testing: boolean,
): ReadonlyArray<string> => {
  const rules = RULES[role].filter(({ whenTesting }) => testing || !whenTesting)
  const known = rules.flatMap(({ options }) => options)
  const set = entries.flatMap((entry) => {
    const option = optionOf(entry, known)
    return option === undefined ? [] : [{ ...entry, option }]
  })
  return rules.flatMap(({ advice, options, values = ASKS_FOR_SOMETHING }) => {
    const lost = set.filter(({ option, value }) => options.includes(option) && values.test(value))
    const named = lost.slice(0, MAX_NAMED).map(({ line, option }) => `${option} on line ${line}`)
    const more = lost.length > MAX_NAMED ? ` and ${lost.length - MAX_NAMED} more` : ""
    return lost.length > 0 ? [`${named.join(", ")}${more}: ${advice}`] : []
  })
}
