/** A `TorClient` on Node, from its settings. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import { join } from "node:path"
import * as Bridge from "../../spec/Bridge.ts"
import * as GeoIp from "../../spec/GeoIp.ts"
import type { ClientOptions } from "../client/Options.ts"
import { type ClientServices, TorClient } from "../client/TorClient.ts"
import type { Crypto } from "../Crypto.ts"
import type { Entropy } from "../Entropy.ts"
import { InputError, type StorageError } from "../errors.ts"
import type { Network } from "../Network.ts"
import * as Sources from "./config/Sources.ts"
import type { TorConfig } from "./config/TorConfig.ts"
import { readNetwork, readUserFile } from "./Files.ts"
import * as Logs from "./Logs.ts"
import { layerHttp } from "./NodeHttp.ts"
import { layerServices } from "./NodeServices.ts"
import * as NodeStorage from "./NodeStorage.ts"
import * as NodeTransports from "./NodeTransports.ts"
import { loadClientKeys } from "./onion/KeyFolders.ts"

const readBridges = ({
  bridges = [],
  transports = {},
}: TorConfig): Either.Either<ReadonlyArray<Bridge.Bridge>, InputError> =>
  Either.all(
    bridges.map((line, index) => {
      const unusable = (problem: string): InputError =>
        new InputError({ message: `Could not use bridge ${index + 1}: ${problem}.` })
      return Bridge.parse(line).pipe(
        Either.mapLeft(({ message }) => unusable(message)),
        Either.filterOrLeft(
          ({ transport }) => !transport || Object.hasOwn(transports, transport.name),
          ({ transport }) =>
            unusable(`its transport needs a program, as in --transport ${transport!.name}=PROGRAM`),
        ),
      )
    }),
  )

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
      network: typeof network === "string" ? yield* readNetwork(network) : network,
      bridges: yield* readBridges(config),
      geoIp: geoIp === undefined ? undefined : yield* readGeoIp([geoIp].flat()),
    }
  })

/** The logger that the settings ask for. `write` takes the lines if they name no file. */
export const layerLogs = (
  { log }: TorConfig,
  write: (line: string) => void = console.error,
): Layer.Layer<never, InputError> =>
  log?.file === undefined
    ? Logs.layerTo(write, log?.level ?? "warning")
    : Logs.layerFile(log.file, log.level ?? "info")

/** The client for settings that have been loaded, on any network, with the services that it stands on. */
export const layerOn = (
  config: TorConfig,
): Layer.Layer<
  TorClient | Exclude<ClientServices, Network | Entropy | Crypto>,
  InputError | StorageError,
  Network | Entropy | Crypto
> =>
  Layer.unwrapEffect(
    Effect.map(optionsOf(config), (options) => {
      const dataDir = config.dataDir ?? NodeStorage.defaultDataDir()
      const keys = config.onionAuthDir === undefined ? Effect.void : loadClientKeys(config.onionAuthDir)
      return TorClient.layer(options).pipe(
        Layer.tap((client) => Effect.provide(keys, client)),
        Layer.provide(NodeTransports.layer(config.transports ?? {}, join(dataDir, "transports"))),
        Layer.provideMerge(Layer.merge(NodeStorage.layer(dataDir), layerHttp)),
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
  )
