"""Prints a surface code in which every qubit has a herald of leakage in every round.

    python leaky.py DISTANCE

It has no noise of its own. Each herald is followed by RL, which removes the leak.
"""

import sys

import stim

distance = int(sys.argv[1])
circuit = stim.Circuit.generated(
    "surface_code:rotated_memory_z", distance=distance, rounds=distance
)
qubits = [*map(str, circuit.get_final_qubit_coordinates())]
places, results = [], 0  # where each of Stim's results lies in the new record; that record's length

for each in circuit.flattened():
    if each.name == "MR":
        print("HERALD_LEAKAGE_EVENT", *qubits)
        print("RL", *qubits)
        for back in range(len(qubits), 0, -1):
            print(f"DETECTOR rec[-{back}]")
        results += len(qubits)
    places += range(results, results + each.num_measurements)
    results += each.num_measurements
    targets = [
        stim.target_rec(places[t.value] - results) if t.is_measurement_record_target else t
        for t in each.targets_copy()
    ]
    print(stim.CircuitInstruction(each.name, targets, each.gate_args_copy()))
