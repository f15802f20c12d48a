/** The HSDir role: it holds onion services' descriptors, in memory only (rend-spec §2.2.6). */
import * as Either from "effect/Either"
import * as Descriptors from "../../protocol/onion/Descriptors.ts"
import type { Request, Response } from "../../protocol/relay/DirectoryServer.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { World } from "../services/World.ts"

interface Held {
  readonly bytes: Uint8Array
  readonly revision: bigint
  readonly until: number
}

/** Whether a request is for this role. */
export const handles = ({ path }: Request): boolean => path.startsWith("/tor/hs/")

/** Gives what answers those requests. Beyond `maxBytes`, the descriptors that came first go first. */
export const make = (
  world: World,
  params: () => Params,
  maxBytes: number,
): ((request: Request) => Response) => {
  /** By the path that fetches each, oldest first. */
  const descriptors = new Map<string, Held>()
  let size = 0

  const remove = (path: string): void => {
    size -= descriptors.get(path)?.bytes.length ?? 0
    descriptors.delete(path)
  }

  const find = (path: string): Held | undefined => {
    const held = descriptors.get(path)
    return held && world.now() < held.until ? held : undefined
  }

  const publish = (body: Uint8Array): Response => {
    const now = world.now()
    const verified = Descriptors.verify(world.suite, body, now, params())
    if (Either.isLeft(verified)) return { status: 400 }
    const { blindedKey, lifetime, revision } = verified.right
    const path = Descriptors.fetchPath(blindedKey)
    if (!Descriptors.supersedes({ revision }, find(path))) return { status: 400 }
    remove(path)
    descriptors.set(path, { bytes: Bytes.copy(body), revision, until: now + lifetime })
    size += body.length
    for (const [oldest, { until }] of descriptors) {
      if (size <= maxBytes && now < until) break
      remove(oldest)
    }
    return { status: 200 }
  }

  return ({ body, method, path }) => {
    if (method === "POST" && path === Descriptors.PUBLISH_PATH) return publish(body)
    if (method !== "GET") return { status: 400 }
    const held = find(path)
    return held ? { status: 200, body: Bytes.copy(held.bytes) } : { status: 404 }
  }
}
