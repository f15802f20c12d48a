/** The way in for programs that do not use Effect. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import { InputError } from "../runtime/errors.ts"
import * as Sources from "../runtime/node/config/Sources.ts"
import type { TorConfig } from "../runtime/node/config/TorConfig.ts"
import * as NodeClient from "../runtime/node/NodeClient.ts"
import { layerServices } from "../runtime/node/NodeServices.ts"
import { fromSession, type ReadyOptions, type Tor } from "./PromiseClient.ts"
import * as Session from "./Session.ts"

/** A client's settings, and how to wait for it. */
export interface TorOptions extends TorConfig, ReadyOptions {
  /** `false` returns at once, while the client bootstraps in the background. */
  readonly wait?: boolean | undefined
}

/**
 * Starts a client and waits until it is ready. The options win over `EFFECT_TOR_*` variables, which win
 * over the file that `config` names. If it fails, nothing is left running.
 */
export const createTor = async (options: TorOptions = {}): Promise<Tor> => {
  if (typeof options !== "object" || options === null)
    throw new InputError({ message: "createTor takes an object of options, such as { network: path }." })
  const { wait = true, signal, onProgress, ...given } = options
  const loaded = await Effect.runPromise(Effect.either(Sources.load(given)))
  const config = Either.getOrThrowWith(loaded, (error) => error)
  const services = Layer.provideMerge(layerServices, NodeClient.layerLogs(config))
  const session = await Session.start(Layer.provideMerge(NodeClient.layerOn(config), services), signal)
  try {
    const tor = await fromSession(session)
    if (wait) await tor.ready({ signal, onProgress })
    else if (onProgress) tor.ready({ onProgress }).catch(() => {})
    return { ...tor, proxy: (own) => tor.proxy(Sources.merge(config, { proxy: own }).proxy) }
  } catch (error) {
    await session.close()
    throw error
  }
}
