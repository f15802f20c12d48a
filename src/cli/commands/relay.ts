/** `effect-tor relay`: a relay in a private network. */
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { join } from "node:path"
import * as RelayKeys from "../../protocol/relay/RelayKeys.ts"
import { InputError } from "../../runtime/errors.ts"
import type { TorConfig } from "../../runtime/node/config/TorConfig.ts"
import { layerLogs } from "../../runtime/node/NodeClient.ts"
import { layerServices } from "../../runtime/node/NodeServices.ts"
import { loadRelayKeys } from "../../runtime/node/relay/KeyFolder.ts"
import { layerResolver } from "../../runtime/node/relay/NodeResolver.ts"
import { defaultDataDir } from "../../runtime/node/storage/DataDirectory.ts"
import { readNetwork } from "../../runtime/node/storage/Files.ts"
import * as Membership from "../../runtime/relay/Membership.ts"
import { Crypto } from "../../runtime/services/Crypto.ts"
import { Entropy } from "../../runtime/services/Entropy.ts"
import * as Address from "../../spec/Address.ts"
import * as ExitPolicy from "../../spec/document/ExitPolicy.ts"
import * as Value from "../../spec/document/Value.ts"
import * as Cli from "../Cli.ts"
import { flagFor, loadSettings, together } from "../ClientOptions.ts"
import * as Output from "../Output.ts"

const config = {
  orPort: Cli.option("or-port", "N", "The port for clients and other relays; 0 for any free one."),
  nickname: Cli.option("nickname", "NAME", "Up to 19 letters and digits."),
  exitPolicy: Options.optional(
    Cli.option(
      "exit-policy",
      "RULES",
      'Such as "accept *:80, accept *:443". The rest is rejected; by default, all.',
    ),
  ),
  addresses: Options.repeated(
    Cli.option(
      "address",
      "IP",
      "Where to listen and be found: one IPv4 address, by default 127.0.0.1, and one IPv6.",
    ),
  ),
  dnsServers: Options.repeated(
    Cli.option(
      "dns-server",
      "IP[:PORT]",
      "An exit's name server, in place of this machine's. May be repeated.",
    ),
  ),
  bridge: Options.boolean("as-bridge").pipe(Options.withDescription("Be a bridge: publish no descriptor.")),
  settings: together(
    flagFor("network", ["network"], "FILE", "The torrc that names the private network. It is required."),
    flagFor("dataDir", ["data-dir"], "DIR", "Keep the keys in DIR/keys, as C tor does."),
    flagFor(
      "storage",
      ["storage"],
      "WHERE",
      "disk (the default), or memory for a new identity at each start.",
    ),
    flagFor("config", ["config"], "FILE", "YAML or JSON with the network, the data directory and the log."),
    flagFor("log.level", ["log-level", "log"], "LEVEL", "debug, info, warning (the default), error or none."),
    flagFor("log.file", ["log-file"], "FILE", "Append the log to this file, by default from the level info."),
  ),
}

type Given = Command.Command.ParseConfig<typeof config>

const misuse = (message: string): Either.Either<never, InputError> => Either.left(new InputError({ message }))

const endpointsOf = ({ addresses, orPort }: Given): Either.Either<Array<Address.Endpoint>, InputError> => {
  const port = /^\d{1,5}$/.test(orPort) ? Number(orPort) : Infinity
  if (port > 65535) return misuse("--or-port must be a port from 0 to 65535.")
  const known = addresses.map((text) => Address.normalize(text) ?? "")
  if (known.some((address) => ["", "0.0.0.0", "::"].includes(address)))
    return misuse("--address must be an IP address at which others can reach this machine.")
  const [ipv4, ipv6] = [known.filter(Address.isIpv4), known.filter(Address.isIpv6)]
  if (ipv4.length > 1 || ipv6.length > 1)
    return misuse("Give --address once for IPv4 and once for IPv6, at most.")
  return Either.right([ipv4[0] ?? "127.0.0.1", ...ipv6].map((address) => ({ address, port })))
}

const dnsServerOf = (text: string): Either.Either<string, InputError> => {
  const address = Address.normalize(text)
  const endpoint = address ? { address, port: 53 } : Address.parse(text)
  return endpoint?.port
    ? Either.right(Address.format(endpoint))
    : misuse("--dns-server must be an IP address, with or without a port.")
}

/** Everything that can be wrong with the command line, before a key is made. */
const check = (given: Given) =>
  Either.all({
    endpoints: endpointsOf(given),
    servers: Either.all(given.dnsServers.map(dnsServerOf)),
    nickname: Either.orElse(Value.parse(Value.nickname, given.nickname), () =>
      misuse("--nickname must be 1 to 19 letters and digits."),
    ),
    exitPolicy: Either.orElse(ExitPolicy.parse(Option.getOrElse(given.exitPolicy, () => "")), ({ message }) =>
      misuse(`Could not use --exit-policy: ${message}.`),
    ),
  })

const keysOf = ({ dataDir, storage }: TorConfig, nickname: string) =>
  storage === "memory"
    ? Effect.zipWith(Crypto, Entropy, (suite, { bytes }) => RelayKeys.generate(suite, bytes))
    : loadRelayKeys(dataDir ?? join(defaultDataDir(), "relays", nickname))

const run = (given: Given, settings: TorConfig) =>
  Effect.gen(function* () {
    const named = settings.network
    const network = yield* Membership.ensurePrivate(
      typeof named === "string" ? yield* readNetwork(named, "relay") : named,
    )
    const { servers, ...options } = yield* check(given)
    const serve = Effect.gen(function* () {
      const keys = yield* keysOf(settings, options.nickname)
      const member = yield* Membership.join(network, { ...options, keys, bridge: given.bridge })
      yield* Output.line(`fingerprint ${member.fingerprint}`)
      for (const endpoint of member.endpoints) yield* Output.line(`listening on ${Address.format(endpoint)}`)
      yield* member.ready
      yield* Output.line(given.bridge ? "serving the directory" : "listed in the consensus")
      yield* member.failed
    })
    yield* Effect.scoped(serve).pipe(
      Effect.provide([layerServices, layerResolver({ servers: servers.length > 0 ? servers : undefined })]),
    )
  })

export const relay: Cli.Subcommand = Cli.define(
  Command.make("relay", config, (given) =>
    Effect.flatMap(loadSettings(given.settings), (settings) =>
      Effect.provide(run(given, settings), layerLogs(settings, Output.noteNow)),
    ),
  ).pipe(
    Command.withDescription(
      "Runs a relay in a private network, and only there: it has none of the defences that a public relay needs.",
    ),
  ),
)
