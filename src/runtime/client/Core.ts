/** The parts that everything a client does needs: links, guards, the directory and the circuit builder. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Bytes from "../../spec/Bytes.ts"
import * as Params from "../../spec/document/Params.ts"
import * as Directory from "../directory/Directory.ts"
import type { StorageError } from "../errors.ts"
import * as Guards from "../guard/Guards.ts"
import type { Crypto } from "../services/Crypto.ts"
import type { Entropy } from "../services/Entropy.ts"
import type { Network } from "../services/Network.ts"
import { append, Storage, type StorageService } from "../services/Storage.ts"
import * as World from "../services/World.ts"
import * as BridgeHops from "./BridgeHops.ts"
import * as Builder from "./Builder.ts"
import * as HeadStart from "./HeadStart.ts"
import * as Links from "./Links.ts"
import * as OnionBuilder from "./OnionBuilder.ts"
import type { Settings } from "./Options.ts"
import * as Registry from "./Registry.ts"
import * as Status from "./Status.ts"
import * as VanguardPaths from "./VanguardPaths.ts"

export interface Core extends Builder.Parts {
  readonly world: World.World
  readonly status: Status.Status
  readonly builder: Builder.Builder & OnionBuilder.OnionBuilder
}

/**
 * Each network has a folder of its own, or joining a private one would unlist the public guards. The
 * public one's name does not depend on its authorities, which change between releases.
 */
const folderOf = ({ suite }: World.World, { isPublic, network }: Settings): string => {
  const authorities = network.authorities.map(({ v3Identity }) => v3Identity).sort()
  return isPublic
    ? "public"
    : `private-${Bytes.toHex(suite.sha256(Bytes.fromUtf8(authorities.join(" "))))
        .slice(0, 16)
        .toLowerCase()}`
}

const inFolder = (storage: StorageService, folder: string): StorageService => ({
  read: (name) => storage.read(`${folder}/${name}`),
  write: (name, content) => storage.write(`${folder}/${name}`, content),
  update: (name, change) => storage.update(`${folder}/${name}`, change),
  remove: (name) => storage.remove(`${folder}/${name}`),
  append: (name, content) => append(storage, `${folder}/${name}`, content),
})

/** Starts to bootstrap in the background. */
export const make = (
  settings: Settings,
): Effect.Effect<Core, StorageError, Network | Entropy | Crypto | Storage | Scope.Scope> =>
  Effect.flatMap(World.current, (world) =>
    Effect.gen(function* () {
      const { bridges, network, rules, timeouts } = settings
      const status: Status.Status = yield* Status.make(() => links.traffic())
      const guards = yield* Guards.make({ rules, bridges })
      let current: Directory.Directory["current"] = () => undefined
      const links: Links.Links = yield* Links.make(
        world,
        settings,
        () => current()?.netDir.params ?? Params.defaults,
        // Guards that failed while our own connection was down may well be up.
        guards.retryAll,
      )
      const bridgeHops = BridgeHops.make(world)
      const directory = yield* Directory.make(world, {
        network,
        // With bridges, the directory's own requests open the links.
        guards:
          settings.prebuild && bridges.length === 0 ? yield* HeadStart.start(guards, links.pool) : guards,
        rules,
        channels: links.pool,
        overBridge: bridges.length > 0 ? bridgeHops.open : undefined,
        received: () => links.traffic().received,
        timeout: timeouts.bootstrap,
        onProgress: (progress) => status.emit({ _tag: "Bootstrap", ...progress }),
      })
      current = directory.current
      const registry = Registry.make(status)
      const vanguards = yield* VanguardPaths.make(world, settings)
      const parts = { settings, links, guards, bridgeHops, directory, vanguards, registry, status }
      const builder = yield* Builder.make(world, parts)
      return {
        ...parts,
        world,
        builder: { ...builder, ...(yield* OnionBuilder.make(world, parts, builder)) },
      }
    }).pipe(Effect.updateService(Storage, (storage) => inFolder(storage, folderOf(world, settings)))),
  )
