cmake_minimum_required(VERSION 3.20)
project(agile_control C CXX)

if("$ENV{ROS_DISTRO}" MATCHES "^(foxy|galactic|humble|iron)$")
  message(FATAL_ERROR "agile_control needs ROS 2 Jazzy or newer: see docs/install.md")
endif()

option(FOR_WHEEL "Build the messages alone, to be loaded from inside the Python package" OFF)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)

set(message_dependencies
  action_msgs builtin_interfaces service_msgs std_msgs unique_identifier_msgs)
foreach(dependency ${message_dependencies})
  find_package(${dependency} REQUIRED)
  # ROS from PyPI names include folders of the computer that built it, which CMake refuses.
  set(target ${dependency}::${dependency}__rosidl_generator_py)
  if(TARGET ${target})
    set_target_properties(${target} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
  endif()
endforeach()

file(GLOB interfaces RELATIVE ${PROJECT_SOURCE_DIR} CONFIGURE_DEPENDS
  msg/*.msg srv/*.srv action/*.action)
rosidl_generate_interfaces(${PROJECT_NAME} ${interfaces} DEPENDENCIES ${message_dependencies})
ament_export_dependencies(rosidl_default_runtime)

if(FOR_WHEEL)
  # ROS opens these two by name. Once the extension has loaded them, it needs no search path.
  target_link_libraries(${PROJECT_NAME}_s__rosidl_typesupport_c PRIVATE
    -Wl,--no-as-needed
    ${PROJECT_NAME}__rosidl_typesupport_fastrtps_c
    ${PROJECT_NAME}__rosidl_typesupport_introspection_c)
else()
  # Not ament_python_install_package: the generated messages have taken the package's name.
  install(DIRECTORY agile_control/ DESTINATION ${PYTHON_INSTALL_DIR}/agile_control
    PATTERN __pycache__ EXCLUDE
    PATTERN "*.pyc" EXCLUDE
    PATTERN "*.so" EXCLUDE
    PATTERN "*agile_control/action/*" EXCLUDE
    PATTERN "*agile_control/msg/*" EXCLUDE
    PATTERN "*agile_control/srv/*" EXCLUDE)
  install(DIRECTORY config firmware launch DESTINATION share/${PROJECT_NAME}
    PATTERN __pycache__ EXCLUDE)

  # The scripts name the Python that built the messages, which may be a virtual environment's.
  set(scripts ${PROJECT_BINARY_DIR}/scripts)
  set(module nodes.main)
  foreach(node bridge controller estimator gateway inner_loop onboard open_gateway recorder relay sim viz)
    set(first_arguments "\"${node}\", ")
    configure_file(scripts/entry_point.in ${scripts}/${node} @ONLY)
    install(PROGRAMS ${scripts}/${node} DESTINATION lib/${PROJECT_NAME})
  endforeach()
  set(module cli.main)
  set(first_arguments "")
  configure_file(scripts/entry_point.in ${scripts}/agile-control @ONLY)
  install(PROGRAMS ${scripts}/agile-control DESTINATION bin)
endif()

ament_package()
