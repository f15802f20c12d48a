export { type HopLayer, make, seal } from "../../protocol/circuit/HopLayer.ts"
