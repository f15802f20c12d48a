/** A `TorClient` on Node, from its settings. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import * as Bridge from "../../spec/Bridge.ts"
import * as GeoIp from "../../spec/GeoIp.ts"
import type { ClientOptions } from "../client/Options.ts"
import { InputError, type StorageError } from "../errors.ts"
import type { Crypto } from "../services/Crypto.ts"
import type { Entropy } from "../services/Entropy.ts"
import type { Network } from "../services/Network.ts"
import { Storage } from "../services/Storage.ts"
import { type ClientServices, TorClient } from "../TorClient.ts"
import * as Sources from "./config/Sources.ts"
import type { TorConfig } from "./config/TorConfig.ts"
import { effect3Only } from "./Effect3.ts"
import { layerHttp } from "./http/NodeHttp.ts"
import { layerServices } from "./NodeServices.ts"
import { loadClientKeys } from "./onion/KeyFolders.ts"
import * as Logs from "./process/Logs.ts"
import * as NodeTransports from "./process/NodeTransports.ts"
import * as DataDirectory from "./storage/DataDirectory.ts"
import { readNetwork, readUserFile } from "./storage/Files.ts"

const readBridges = ({
  bridges: lines = [],
  transports = {},
}: TorConfig): Either.Either<ReadonlyArray<Bridge.Bridge>, InputError> =>
  Either.gen(function* () {
    const unusable = ({ message }: { readonly message: string }): InputError =>
      new InputError({ message: `Could not use ${message}.` })
    const bridges = yield* Either.mapLeft(Bridge.parseList(lines), unusable)
    for (const [index, { transport }] of bridges.entries()) {
      if (!transport || Object.hasOwn(transports, transport.name)) continue
      const message = `bridge ${index + 1}: its transport needs a program, as in --transport ${transport.name}=PROGRAM`
      return yield* Either.left(unusable({ message }))
    }
    return bridges
  })

const readGeoIp = (paths: ReadonlyArray<string>): Effect.Effect<GeoIp.GeoIp, InputError> =>
  Effect.flatMap(
    Effect.forEach(paths, (path) => readUserFile(path, "the geoip file")),
    (files) =>
      Either.mapLeft(
        GeoIp.parse(...files),
        ({ message }) => new InputError({ message: `Could not use ${paths.join(" and ")}: ${message}.` }),
      ),
  )

/** The portable options: the settings, with the files that they name read. */
const optionsOf = (config: TorConfig): Effect.Effect<ClientOptions, InputError> =>
  Effect.gen(function* () {
    const { network, geoIp } = config
    return {
      ...config,
      network: typeof network === "string" ? yield* readNetwork(network, "client") : network,
      bridges: yield* readBridges(config),
      geoIp: geoIp === undefined ? undefined : yield* readGeoIp([geoIp].flat()),
    }
  })

/** The logger that the settings ask for. `write` takes the lines if they name no file, or that fails. */
export const layerLogs = (
  { log }: TorConfig,
  write: (line: string) => void = console.error,
): Layer.Layer<never, InputError> =>
  log?.file === undefined
    ? Logs.layerTo(write, log?.level ?? "warning")
    : Logs.layerFile(log.file, log.level ?? "info", write)

/** The client for settings that have been loaded, on any network, with the services that it stands on. */
export const layerOn = (
  config: TorConfig,
): Layer.Layer<
  TorClient | Exclude<ClientServices, Network | Entropy | Crypto>,
  InputError | StorageError,
  Network | Entropy | Crypto
> =>
  Layer.unwrapScoped(
    Effect.gen(function* () {
      const options = yield* optionsOf(config)
      const { bridges = [] } = options
      const state = yield* config.storage === "memory"
        ? DataDirectory.inMemory(bridges.length > 0)
        : DataDirectory.open(config.dataDir)
      const transports = bridges.some(({ transport }) => transport)
        ? NodeTransports.layer(config.transports ?? {}, yield* DataDirectory.transportsFolder(state))
        : Layer.empty
      const keys = config.onionAuthDir === undefined ? Effect.void : loadClientKeys(config.onionAuthDir)
      return TorClient.layer(options).pipe(
        Layer.tap((client) => Effect.provide(keys, client)),
        Layer.provide(transports),
        Layer.provideMerge(Layer.merge(Layer.succeed(Storage, state.storage), layerHttp)),
      )
    }),
  )

/**
 * A client on real sockets and files. `given` wins over `EFFECT_TOR_*` variables, which win over the file
 * that `config` names. Unless `log` is set, the client logs to the program's own logger.
 */
export const layerClient = (
  given: TorConfig = {},
): Layer.Layer<TorClient | ClientServices, InputError | StorageError> =>
  Layer.unwrapEffect(
    Effect.map(
      Effect.suspend(() => Sources.load(given)),
      (config) =>
        layerOn(config).pipe(
          Layer.provideMerge(layerServices),
          Layer.provide(config.log ? layerLogs(config) : Layer.empty),
        ),
    ),
  ).pipe(effect3Only)
