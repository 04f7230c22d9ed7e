/** A value that a CRD's rules refuse. The message quotes nothing but the value, so a status may show it. */
export class InvalidValue extends Error {}
