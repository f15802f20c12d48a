/** The options of the commands that join a network, and the client that they make. */
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Progress } from "../runtime/directory/Progress.ts"
import type { InputError, TorError } from "../runtime/errors.ts"
import * as Sources from "../runtime/node/config/Sources.ts"
import type { TorConfig } from "../runtime/node/config/TorConfig.ts"
import * as NodeClient from "../runtime/node/NodeClient.ts"
import { layerServices } from "../runtime/node/NodeServices.ts"
import { type ClientServices, TorClient } from "../runtime/TorClient.ts"
import * as Cli from "./Cli.ts"
import * as Output from "./Output.ts"

/** The settings that flags gave, or what is wrong with one. */
export type Flags = Either.Either<TorConfig, InputError>

const NONE: Flags = Either.right({})

/** The flag for one setting. Its alias, if any, is shorter. */
export const flagFor = (
  setting: string,
  [name, alias]: readonly [string, string?],
  placeholder: string,
  help: string,
): Options.Options<Flags> => {
  const option = Cli.option(name, placeholder, help)
  return Options.optional(alias ? Options.withAlias(option, alias) : option).pipe(
    Options.map(
      Option.match({ onNone: () => NONE, onSome: (text) => Sources.fromText(setting, text, `--${name}`) }),
    ),
  )
}

const listFor = (setting: string, name: string, placeholder: string, help: string): Options.Options<Flags> =>
  Options.repeated(Cli.option(name, placeholder, `${help} May be repeated.`)).pipe(
    Options.map((texts) =>
      texts.length === 0 ? NONE : Sources.fromText(setting, texts.join("\n"), `--${name}`),
    ),
  )

/** Several flags as one. */
export const together = (...flags: ReadonlyArray<Options.Options<Flags>>): Options.Options<Flags> =>
  Options.map(Options.all(flags), (all) => Either.map(Either.all(all), (layers) => Sources.merge(...layers)))

/** For a command's configuration. */
export const clientOptions: Options.Options<Flags> = together(
  flagFor(
    "network",
    ["network"],
    "FILE",
    "Join the private network that this torrc names, and not the public one.",
  ),
  flagFor("dataDir", ["data-dir"], "DIR", "Keep the directory cache and the guards here."),
  flagFor(
    "storage",
    ["storage"],
    "WHERE",
    "disk (the default), or memory: nothing is kept, so each start draws new guards, which is less safe.",
  ),
  flagFor(
    "config",
    ["config"],
    "FILE",
    "Settings in YAML or JSON. Flags win over EFFECT_TOR_* variables, which win over the file.",
  ),
  listFor("bridges", "bridge", "LINE", "Enter by this bridge, written as in a torrc."),
  listFor("transports", "transport", "NAME=PROGRAM", "The program for a bridge's transport."),
  flagFor(
    "onionAuthDir",
    ["onion-auth-dir"],
    "DIR",
    "Client keys for onion services, in *.auth_private files.",
  ),
  flagFor(
    "powEffort",
    ["pow-effort"],
    "N",
    "The least effort for an onion service's proof of work, up to 10000.",
  ),
  flagFor(
    "vanguards",
    ["vanguards"],
    "KIND",
    "lite (the default), or full: for an onion service that runs for long.",
  ),
  flagFor("hops", ["hops"], "N", "The length of circuits. Anything but 3 makes you stand out."),
  listFor("paths.exclude", "exclude", "RELAY", "Never use this fingerprint, address or CIDR range."),
  listFor(
    "paths.exit.only",
    "exit",
    "RELAY",
    "Use only this exit: a fingerprint, an address, or a nickname that no other relay has.",
  ),
  listFor("paths.exit.countries", "exit-country", "CODE", "Use only exits in this country. Needs --geoip."),
  listFor("geoIp", "geoip", "FILE", "A file in tor's geoip format."),
  flagFor(
    "timeouts.bootstrap",
    ["bootstrap-timeout"],
    "MS",
    "How long to try to join the network. By default, until 120 s pass without progress.",
  ),
  flagFor(
    "timeouts.connect",
    ["connect-timeout"],
    "MS",
    "How long to try to reach a host once joined; 120000 by default.",
  ),
  flagFor("log.level", ["log-level", "log"], "LEVEL", "debug, info, warning (the default), error or none."),
  flagFor("log.file", ["log-file"], "FILE", "Append the log to this file, by default from the level info."),
)

/** The launcher writes its cache of compiled code as the process ends, unless this variable is set by then. */
const heedStorage = ({ storage }: TorConfig): void => {
  if (storage === "memory") process.env["NODE_DISABLE_COMPILE_CACHE"] = "1"
}

/** The settings in force for a command. */
export const loadSettings = (flags: Flags): Effect.Effect<TorConfig, InputError> =>
  Effect.tap(flags, heedStorage).pipe(Effect.flatMap(Sources.load), Effect.tap(heedStorage))

const duration = (ms: number): string =>
  ms < 100_000 ? `${Math.ceil(ms / 1000)} s` : `${Math.round(ms / 60_000)} min`

const labelOf = ({ bytes, message, timeLeft }: Progress): string =>
  [message, bytes && Output.megabytes(bytes), timeLeft && `${duration(timeLeft)} left`]
    .filter(Boolean)
    .join(", ")

/** Waits for the bootstrap, with a progress bar on a terminal. */
export const bootstrap: Effect.Effect<void, TorError, TorClient> = Effect.flatMap(
  TorClient,
  ({ progress, ready }) =>
    Stream.runForEach(progress, (step) => Output.progress(labelOf(step), step.fraction)).pipe(
      Effect.zipRight(ready),
      Effect.ensuring(Output.clearProgress),
    ),
)

/** Shows the work on onion services' puzzles, on a terminal. */
const showProofOfWork: Effect.Effect<void, never, TorClient> = Effect.flatMap(TorClient, ({ events }) =>
  Stream.runForEach(events, (event) => {
    if (event._tag !== "ProofOfWork") return Effect.void
    const { attempts, effort, expectedAttempts, state } = event
    return state === "solving"
      ? Output.progress(
          `Proof of work at effort ${effort}: ${attempts} of about ${expectedAttempts} attempts`,
        )
      : Output.clearProgress
  }),
)

type Use<A, E> = (config: TorConfig) => Effect.Effect<A, E, TorClient | ClientServices | Scope.Scope>

/** Runs `use` with a client that may still be bootstrapping. Its Scope closes before the client does. */
export const withStartingClient = <A, E>(
  flags: Flags,
  use: Use<A, E>,
  defaults: TorConfig = {},
): Effect.Effect<A, E | TorError> =>
  Effect.flatMap(loadSettings(flags), (config) =>
    Effect.forkScoped(Effect.ensuring(showProofOfWork, Output.clearProgress)).pipe(
      Effect.zipRight(use(config)),
      Effect.scoped,
      Effect.provide(Layer.provideMerge(NodeClient.layerOn(Sources.merge(defaults, config)), layerServices)),
      Effect.provide(NodeClient.layerLogs(config, Output.noteNow)),
    ),
  )

/** Runs `use` once the client has bootstrapped. */
export const withClient = <A, E>(
  flags: Flags,
  use: Use<A, E>,
  defaults?: TorConfig,
): Effect.Effect<A, E | TorError> =>
  withStartingClient(flags, (config) => Effect.andThen(bootstrap, () => use(config)), defaults)

/** The same for one request, so by default no circuit is built ahead. */
export const withOneShotClient = <A, E>(flags: Flags, use: Use<A, E>): Effect.Effect<A, E | TorError> =>
  withClient(flags, use, { prebuild: false })
