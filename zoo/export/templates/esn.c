/* Exported by energy-anomaly-zoo. The header says how to use it. */
#include "{{ header }}"

{% include "esn_binarising.c" %}

/* Bit i % 32 of word i / 32 is the weight from input i: 1 for +1, and 0 for -1. */
static const uint32_t zoo_esn_weights[2][256][8] = {{ weights|initialiser }};

const uint16_t zoo_esn_zone[ZOO_ESN_BLOCKS] = {{ zone|initialiser }};

/* The blocks that train the readout, as indices that count the zone's blocks frame by frame. */
static const uint16_t zoo_esn_sources[ZOO_ESN_TRANSIENT + ZOO_ESN_TRAINING] =
{{ sources|initialiser }};

{% include "esn_judging.c" %}

{% include "esn_learning.c" %}

const zoo_esn_camera zoo_esn_trained_camera = {
{% for name, value in camera.items() %}
.{{ name }} = {{ value|initialiser }},
{% endfor %}
};

const zoo_esn_model zoo_esn_trained = {
{% for name, value in model.items() %}
.{{ name }} = {{ value|initialiser }},
{% endfor %}
};
