/** The full vanguards that a client keeps between runs (vanguards-spec, "Full Vanguards"), as JSON. */
import * as Schema from "effect/Schema"

/** The format that this code writes. */
export const VERSION: number = 1

/** Relays in one layer, with those that only another process's path rules allow. */
export const MAX_VANGUARDS: number = 256

/** One relay of a layer. */
export interface Vanguard {
  readonly fingerprint: string
  /** In ms since the epoch. */
  readonly expiresAt: number
}

/** The relays for the second hop and for the third, each in the order in which they were drawn. */
export interface Layers {
  readonly layer2: ReadonlyArray<Vanguard>
  readonly layer3: ReadonlyArray<Vanguard>
}

/** A client's visits have other vanguards than its services. */
export interface VanguardState {
  readonly version: 1
  readonly client: Layers
  readonly service: Layers
}

const Layer = Schema.Array(
  Schema.Struct({ fingerprint: Schema.String.pipe(Schema.pattern(/^[0-9A-F]{40}$/)), expiresAt: Schema.Int }),
).pipe(
  Schema.maxItems(MAX_VANGUARDS),
  Schema.filter(
    (layer) =>
      new Set(layer.map(({ fingerprint }) => fingerprint)).size === layer.length || "repeats a relay",
  ),
)

const Layers = Schema.Struct({ layer2: Layer, layer3: Layer })

/** The stored vanguards. */
export const VanguardState: Schema.Schema<VanguardState> = Schema.Struct({
  version: Schema.Literal(1),
  client: Layers,
  service: Layers,
}).annotations({ identifier: "VanguardState" })

/** No vanguards in either layer. */
export const noLayers: Layers = { layer2: [], layer3: [] }

/** No vanguards yet. */
export const empty: VanguardState = { version: 1, client: noLayers, service: noLayers }
