/** Types whose insides only this package sees. */

declare const Kind: unique symbol

/** Tells the source from the declaration files: its one member is left out of those. */
interface Sight {
  /** @internal */
  readonly source: true
}

/**
 * Marks a type that only this package makes. To a user it has a key that cannot be written, so that no
 * literal passes for it. In the source it asks for nothing, so that making one needs no cast.
 */
export type Opaque<Name extends string> = "source" extends keyof Sight ? object : { readonly [Kind]: Name }

/** A member of a public union that only this package uses. To a user it is `never`, and so not there. */
export type Hidden<A> = "source" extends keyof Sight ? A : never
